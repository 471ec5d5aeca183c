//! The relay under load. Our own run as child processes, so that their CPU and memory are theirs alone.

mod blind;
mod floor;
mod greeter;
pub mod meter;
pub mod own;
pub mod process;

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::floor::Routes;
use self::own::Intake;
use self::process::Process;
use crate::Result;
use crate::args::{Args, Load};
use crate::traffic::plan::Plan;

/// The first argument of a child. The second is its [`Orders`].
pub const CHILD_FLAG: &str = "--serve-as-child";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Filbert,
    /// The baseline, which for the field load is the floor.
    Blind,
    Target {
        addr: SocketAddr,
        process: Option<Process>,
    },
}

/// A relay that is running. If it is ours, it ends when this is dropped.
pub struct Relay {
    pub name: String,
    pub addr: SocketAddr,
    pub process: Option<Process>,
    children: Vec<Child>,
}

impl Relay {
    /// Only a Filbert of our own answers.
    pub fn intake(&mut self) -> Result<Intake> {
        self.children[0].stdin.as_mut().expect("its input is piped").write_all(b"\n")?;
        Ok(serde_json::from_str(&read_line(&mut self.children[0])?)?)
    }
}

/// A child prints one line at a time, so a buffer that is dropped loses nothing.
fn read_line(child: &mut Child) -> io::Result<String> {
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().expect("its output is piped")).read_line(&mut line)?;
    Ok(line)
}

impl Drop for Relay {
    fn drop(&mut self) {
        for child in &mut self.children {
            // Waiting closes its input, which tells it to end. If this fails it is gone already.
            let _ = child.wait();
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Job {
    #[default]
    Filbert,
    Blind,
    /// Reads its [`Routes`] from the first line of its input.
    Floor,
    /// Takes its share of the relay's core, and does nothing with it.
    Spin,
}

/// What a run may set on a Filbert of our own.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Settings {
    pub window: Option<usize>,
    pub peers: Vec<SocketAddr>,
    pub without_bonchi: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Orders {
    job: Job,
    workers: usize,
    cores: Vec<usize>,
    links: usize,
    batch_delay: Duration,
    settings: Settings,
}

impl Orders {
    fn spawn(&self) -> Result<Child> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args([CHILD_FLAG, &serde_json::to_string(self)?])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        Ok(command.spawn().map_err(|error| format!("cannot start a relay's process: {error}"))?)
    }
}

/// Starts relays, on other cores than the generator's.
pub struct Bench {
    orders: Orders,
    load: Load,
    half_core: bool,
    file_limit: u64,
}

impl Bench {
    /// Pins the calling thread to the last of `cores`, one for each of its threads, and keeps the first for relays.
    pub fn new(args: &Args, cores: &[usize]) -> Result<Bench> {
        let own_relay = args.compare || args.target.is_empty();
        let pins = own_relay && !args.no_pin && cores.len() > 1;
        let own = if pins { &cores[cores.len().saturating_sub(args.threads).max(1)..] } else { cores };
        if own != process::allowed_cores() {
            process::pin(own).map_err(|error| format!("cannot pin ({error}); try --no-pin"))?;
        }
        let cores = cores.iter().copied().take(if pins { args.workers } else { 0 }).collect();
        let orders =
            Orders { workers: args.workers, cores, batch_delay: args.batch_delay(), ..Orders::default() };
        Ok(Bench {
            orders,
            load: args.load,
            half_core: args.half_core,
            file_limit: filbert::sys::process::raise_file_limit(),
        })
    }

    pub fn start(&self, subject: &Subject, plan: &Plan, settings: Settings) -> Result<Relay> {
        let (links, limit) = (plan.link_count(), self.file_limit);
        if links as u64 + 64 > limit {
            return Err(format!("{links} links need more than {limit} open files; raise `ulimit -Hn`").into());
        }
        if let Subject::Target { addr, process } = *subject {
            return Ok(Relay { name: addr.to_string(), addr, process, children: Vec::new() });
        }
        let deck = plan
            .streams
            .first()
            .and_then(|stream| stream.deck.as_ref())
            .filter(|_| *subject == Subject::Blind && self.load == Load::Field);
        let (job, name) = match subject {
            Subject::Blind if deck.is_some() => (Job::Floor, "floor"),
            Subject::Blind => (Job::Blind, "blind"),
            _ => (Job::Filbert, "filbert"),
        };
        let orders = Orders { job, links, settings, ..self.orders.clone() };
        let mut child = orders.spawn()?;
        if let Some(deck) = deck {
            let routes = serde_json::to_string(&Routes::new(deck, plan.salt))? + "\n";
            child.stdin.as_mut().expect("its input is piped").write_all(routes.as_bytes())?;
        }
        let addr = read_line(&mut child)?.trim().parse();
        let addr = addr.map_err(|_| format!("the {name} relay did not start"))?;
        let mut relay =
            Relay { name: name.to_owned(), addr, process: Some(Process(child.id())), children: vec![child] };
        if self.half_core {
            relay.children.push(Orders { job: Job::Spin, ..orders }.spawn()?);
        }
        Ok(relay)
    }
}

/// The child's side: prints the address that it listens on, and relays until its input closes,
/// which it does however the parent ends.
pub fn serve(orders: &str) -> Result<()> {
    let orders: Orders = serde_json::from_str(orders)?;
    process::pin(&orders.cores)?;
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let listen = || -> io::Result<TcpListener> {
        end_with_input();
        let listener = TcpListener::bind(loopback)?;
        println!("{}", listener.local_addr()?);
        Ok(listener)
    };
    match orders.job {
        Job::Filbert => own::serve(&orders, loopback),
        Job::Blind => Ok(blind::serve(listen()?)?),
        Job::Floor => {
            let mut routes = String::new();
            io::stdin().read_line(&mut routes)?;
            let routes = serde_json::from_str(&routes)?;
            Ok(floor::serve(listen()?, routes, orders.batch_delay)?)
        }
        Job::Spin => {
            end_with_input();
            loop {
                std::hint::black_box(());
            }
        }
    }
}

fn end_with_input() {
    std::thread::spawn(|| std::process::exit(io::copy(&mut io::stdin(), &mut io::sink()).map_or(2, |_| 0)));
}
