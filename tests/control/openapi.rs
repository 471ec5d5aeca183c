//! Holds calls and answers to `docs/openapi.json`. It knows only the keywords that the file uses, and
//! is stricter than JSON Schema in one way: a field that the file does not name is a fault.

use std::sync::LazyLock;

use serde_json::Value;

pub static SPEC: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../docs/openapi.json")).unwrap());

/// Every operation, as `GET /downloads/{id}`.
pub fn operations() -> Vec<String> {
    let paths = SPEC["paths"].as_object().unwrap();
    let of_path = |(path, methods): (&String, &Value)| {
        Vec::from_iter(
            methods.as_object().unwrap().keys().map(|method| format!("{} {path}", method.to_uppercase())),
        )
    };
    paths.iter().flat_map(of_path).collect()
}

/// Checks an exchange, and returns its operation.
#[track_caller]
pub fn check(method: &str, path: &str, body: &Value, status: u16, answer: &Value) -> String {
    let parts = || path.split('?').next().unwrap().split('/');
    let fits = |template: &&String| {
        template.split('/').count() == parts().count()
            && template
                .split('/')
                .zip(parts())
                .all(|(wanted, part)| wanted == part || wanted.starts_with('{'))
    };
    let template = SPEC["paths"].as_object().unwrap().keys().find(fits).expect("a path in the file");
    let operation = &SPEC["paths"][template][method.to_lowercase()];
    let response = resolve(&operation["responses"][status.to_string()]);
    assert!(!response.is_null(), "the file has no {status} for {method} {template}: {answer}");

    let mut faults = faults_in(answer, &response["content"]["application/json"]["schema"], "answer");
    if status == 200 && operation.get("requestBody").is_some() {
        faults.extend(faults_in(
            body,
            &operation["requestBody"]["content"]["application/json"]["schema"],
            "body",
        ));
    }
    assert!(faults.is_empty(), "{method} {path} departs from the file: {faults:?}");
    format!("{method} {template}")
}

fn resolve(node: &Value) -> &Value {
    node["$ref"].as_str().map_or(node, |target| SPEC.pointer(&target[1..]).expect(target))
}

fn faults_in(value: &Value, schema: &Value, at: &str) -> Vec<String> {
    let schema = resolve(schema);
    let kinds: &[&str] = match value {
        Value::Null => &["null"],
        Value::Bool(_) => &["boolean"],
        Value::Number(number) if number.is_f64() => &["number"],
        Value::Number(_) => &["integer", "number"],
        Value::String(_) => &["string"],
        Value::Array(_) => &["array"],
        Value::Object(_) => &["object"],
    };
    let allowed = schema["type"].as_array().cloned().unwrap_or_else(|| vec![schema["type"].clone()]);
    if !allowed.iter().any(|kind| kinds.contains(&kind.as_str().unwrap()))
        || schema["enum"].as_array().is_some_and(|values| !values.contains(value))
    {
        return vec![format!("{at} may not be {value}")];
    }
    let mut faults = Vec::new();
    for item in value.as_array().into_iter().flatten() {
        faults.extend(faults_in(item, &schema["items"], &format!("{at}[]")));
    }
    let Some(fields) = value.as_object() else { return faults };
    let required = schema["required"].as_array().into_iter().flatten().map(|name| name.as_str().unwrap());
    faults
        .extend(required.filter(|&name| !fields.contains_key(name)).map(|name| format!("{at} lacks {name}")));
    for (name, field) in fields {
        match schema["properties"].get(name) {
            Some(schema) => faults.extend(faults_in(field, schema, &format!("{at}.{name}"))),
            None if schema["additionalProperties"] == true => {}
            None => faults.push(format!("{at}.{name} is not in the file")),
        }
    }
    faults
}

#[test]
fn each_kind_of_departure_is_noticed() {
    let source = serde_json::json!({"address": 1, "state": "asleep", "error": null, "colour": "red"});
    let mut faults = faults_in(&source, &SPEC["components"]["schemas"]["Source"], "it");
    faults.sort();
    let expected = [
        "it lacks position",
        "it.address may not be 1",
        "it.colour is not in the file",
        "it.state may not be \"asleep\"",
    ];
    assert_eq!(faults, expected);
}
