//! The control API: each route, and how it reads its request. `docs/openapi.json` describes it.

use std::borrow::Cow;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Control;
use super::failure::{Code, Failure};
use super::http::{Request, Response};
use crate::client::Magnet;
use crate::overlay::IpRange;

pub const PREFIX: &str = "/api/v1";
const OPENAPI: &str = include_str!("../../docs/openapi.json");
/// Shared files in one answer.
const SHARES_PAGE: usize = 1000;
const LONGEST_SEARCH_SECONDS: f64 = 86_400.0;

type Answer = Result<Response, Failure>;

pub struct Route {
    pub method: &'static str,
    /// After [`PREFIX`]. One part of it may be a `{parameter}`.
    pub path: &'static str,
    handle: fn(&Call<'_>) -> Answer,
}

const fn route(method: &'static str, path: &'static str, handle: fn(&Call<'_>) -> Answer) -> Route {
    Route { method, path, handle }
}

pub const ROUTES: &[Route] = &[
    route("GET", "/openapi.json", |_| Ok(Response::new(200, "application/json", OPENAPI.into()))),
    route("GET", "/links", |call| ok(json!({"links": call.servent.report().links}))),
    route("POST", "/links", connect),
    route("DELETE", "/links/{address}", |call| {
        ok(json!({"closed": call.servent.disconnect(&call.parameter)?}))
    }),
    route("GET", "/blocks", blocks),
    route("POST", "/blocks", block),
    route("DELETE", "/blocks/{range}", unblock),
    route("GET", "/shares", |call| ok(call.servent.shares(call.offset()?, SHARES_PAGE))),
    route("POST", "/shares/rescan", rescan),
    route("GET", "/uploads", |call| ok(json!({"uploads": call.servent.uploads()}))),
    route("POST", "/reload", |call| ok(call.servent.reload()?)),
    route("GET", "/searches", |call| ok(json!({"searches": call.servent.searches().list()}))),
    route("POST", "/searches", search),
    route("GET", "/searches/{id}", |call| ok(call.servent.searches().read(call.id()?, call.offset()?)?)),
    route("POST", "/searches/{id}/stop", |call| ok(call.servent.searches().stop(call.id()?)?)),
    route("GET", "/downloads", |call| ok(json!({"downloads": call.servent.downloads().list()}))),
    route("POST", "/downloads", download),
    route("GET", "/downloads/{id}", |call| ok(call.servent.downloads().get(call.id()?)?)),
    route("DELETE", "/downloads/{id}", cancel),
    route("POST", "/downloads/{id}/pause", |call| ok(call.servent.downloads().pause(call.id()?)?)),
    route("POST", "/downloads/{id}/resume", |call| ok(call.servent.downloads().resume(call.id()?)?)),
];

struct Call<'a> {
    servent: &'a dyn Control,
    request: &'a Request,
    /// What the path has in the place of the route's `{parameter}`.
    parameter: Cow<'a, str>,
}

/// Answers a request that has shown the token.
pub(super) fn answer(servent: &dyn Control, request: &Request) -> Response {
    let path = request.path.strip_prefix(PREFIX).unwrap_or_default();
    let method = if request.method == "HEAD" { "GET" } else { &request.method };
    let mut allowed = Vec::new();
    for route in ROUTES {
        let Some(parameter) = route.parameter_in(path) else { continue };
        if route.method == method {
            let call =
                Call { servent, request, parameter: percent_decode_str(parameter).decode_utf8_lossy() };
            return (route.handle)(&call).unwrap_or_else(|failure| failure.as_json());
        }
        allowed.push(route.method);
    }
    if allowed.is_empty() {
        let why = format!("there is no {}; {PREFIX}/openapi.json lists the routes", request.path);
        return Failure::new(Code::NoRoute, why).as_json();
    }
    let why = format!("{} takes {}", request.path, allowed.join(" or "));
    Failure::new(Code::MethodNotAllowed, why).as_json().with_header("Allow", &allowed.join(", "))
}

impl Route {
    /// `None` if `path` is not this route's.
    fn parameter_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        let Some((before, rest)) = self.path.split_once('{') else {
            return (self.path == path).then_some("");
        };
        let (name, after) = rest.split_once('}')?;
        let parameter = path.strip_prefix(before)?.strip_suffix(after)?;
        // People will write the slash of a CIDR block as it is.
        (!parameter.is_empty() && (name == "range" || !parameter.contains('/'))).then_some(parameter)
    }
}

impl Call<'_> {
    fn body<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        serde_json::from_slice(&self.request.body).map_err(|error| {
            Failure::new(Code::BadRequest, format!("the body is not the JSON expected: {error}"))
        })
    }

    fn id(&self) -> Result<u64, Failure> {
        let id = &self.parameter;
        id.parse().map_err(|_| Failure::new(Code::NotFound, format!("an id is a number, and {id:?} is none")))
    }

    fn offset(&self) -> Result<usize, Failure> {
        let offset = self.request.query.split('&').find_map(|pair| pair.strip_prefix("offset="));
        offset.map_or(Ok(0), str::parse).map_err(|_| Failure::new(Code::BadRequest, "offset is not a number"))
    }
}

fn ok(value: impl Serialize) -> Answer {
    Ok(Response::json(200, &value))
}

fn connect(call: &Call<'_>) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NewLink {
        address: String,
    }
    ok(call.servent.connect(&call.body::<NewLink>()?.address)?)
}

fn blocks(call: &Call<'_>) -> Answer {
    ok(json!({"blocks": call.servent.blocks().iter().map(ToString::to_string).collect::<Vec<_>>()}))
}

fn block(call: &Call<'_>) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NewBlock {
        range: String,
    }
    let range = parse_range(&call.body::<NewBlock>()?.range)?;
    call.servent.block(range)?;
    ok(json!({"range": range.to_string()}))
}

fn unblock(call: &Call<'_>) -> Answer {
    let range = parse_range(&call.parameter)?;
    call.servent.unblock(range)?;
    ok(json!({"range": range.to_string()}))
}

fn parse_range(text: &str) -> Result<IpRange, Failure> {
    text.trim().parse().map_err(|problem| {
        Failure::new(
            Code::BadRange,
            format!("{text:?} {problem}; write 192.0.2.7, 192.0.2.0/24 or FIRST-LAST"),
        )
    })
}

fn rescan(call: &Call<'_>) -> Answer {
    call.servent.rescan();
    ok(call.servent.shares(0, 0))
}

fn search(call: &Call<'_>) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NewSearch {
        query: String,
        seconds: Option<f64>,
        #[serde(default)]
        walk: bool,
    }
    let NewSearch { query, seconds, walk } = call.body()?;
    if seconds.is_some_and(|seconds| !(0.0..=LONGEST_SEARCH_SECONDS).contains(&seconds)) {
        return Err(Failure::new(Code::BadRequest, format!("seconds must be 0 to {LONGEST_SEARCH_SECONDS}")));
    }
    ok(call.servent.searches().start(&query, seconds.map(Duration::from_secs_f64), walk)?)
}

fn download(call: &Call<'_>) -> Answer {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NewDownload {
        magnet: String,
        folder: Option<PathBuf>,
    }
    let NewDownload { magnet, folder } = call.body()?;
    let magnet: Magnet = magnet.parse().map_err(|error| Failure::new(Code::BadMagnet, error))?;
    let hits = call.servent.searches().sources_of(magnet.urn);
    ok(call.servent.downloads().add(magnet, folder, &hits)?)
}

fn cancel(call: &Call<'_>) -> Answer {
    call.servent.downloads().cancel(call.id()?)?;
    ok(json!({"id": call.id()?}))
}
