//! A way to the server that a test can cut, or make slow to open.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use tokio_postgres::config::{Config, Host};

use crate::fixture::{Schema, eventually};

pub struct Relay {
    direct: Config,
    port: u16,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    is_cut: AtomicBool,
    holds: AtomicBool,
    is_holding: AtomicBool,
}

impl Relay {
    pub fn new(schema: &Schema) -> Self {
        let direct: Config = schema.url.parse().unwrap();
        let (host, port) =
            (direct.get_hosts()[0].clone(), direct.get_ports().first().copied().unwrap_or(5432));
        let (listener, faults) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Faults>::default());
        let relay = Self {
            direct,
            port: listener.local_addr().unwrap().port(),
            faults: Arc::clone(&faults),
        };
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                eventually(|| {
                    let holds = faults.holds.load(Relaxed);
                    faults.is_holding.store(holds, Relaxed);
                    (!holds).then_some(())
                });
                let Ok(far) = connect(&host, port) else { continue };
                pass_on(near.try_clone().unwrap(), far.try_clone().unwrap(), Arc::clone(&faults));
                pass_on(far, near, Arc::clone(&faults));
            }
        });
        relay
    }

    pub fn config(&self) -> Config {
        self.config_after(&[])
    }

    /// With other ports of this machine as its first hosts.
    pub fn config_after(&self, ports: &[u16]) -> Config {
        let (mut config, direct) = (Config::new(), &self.direct);
        for &port in ports.iter().chain([&self.port]) {
            config.host("127.0.0.1").port(port);
        }
        config.user(direct.get_user().unwrap()).password(direct.get_password().unwrap_or_default());
        config.dbname(direct.get_dbname().unwrap()).options(direct.get_options().unwrap());
        config
    }

    /// While it is cut, it loses everything, even that a connection is closed.
    pub fn cut(&self, is_cut: bool) {
        self.faults.is_cut.store(is_cut, Relaxed);
    }

    pub fn hold_new_connections(&self, holds: bool) {
        self.faults.holds.store(holds, Relaxed);
    }

    pub fn is_holding(&self) -> bool {
        self.faults.is_holding.load(Relaxed)
    }
}

fn connect(host: &Host, port: u16) -> io::Result<TcpStream> {
    match host {
        Host::Tcp(name) => TcpStream::connect((&**name, port)),
        // Reads, writes and shutdowns are the same for any kind of socket.
        Host::Unix(folder) => UnixStream::connect(folder.join(format!(".s.PGSQL.{port}")))
            .map(|it| OwnedFd::from(it).into()),
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, faults: Arc<Faults>) {
    thread::spawn(move || {
        let mut bytes = [0; 4096];
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            if !faults.is_cut.load(Relaxed) && to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        if !faults.is_cut.load(Relaxed) {
            _ = to.shutdown(Shutdown::Both);
        }
    });
}
