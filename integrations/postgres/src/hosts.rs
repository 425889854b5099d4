//! Connects to whichever of several hosts answers.
//!
//! The driver tries them in turn, and limits only the TCP handshake, so one that accepts and then
//! says nothing would hide the rest. Here each address is a connection attempt of its own, begun
//! when the one before has failed or had a head start, as in RFC 8305.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts};

use crate::Error;
use crate::connection::{Connector, Session};

const HEAD_START: Duration = Duration::from_millis(250);

pub struct Hosts {
    connector: Connector,
    timeout: Duration,
    /// The host that answered last. It is tried first, so that a silent one delays one connection.
    preferred: AtomicUsize,
}

impl Hosts {
    pub fn new(connector: Connector, timeout: Duration) -> Arc<Self> {
        Arc::new(Self { connector, timeout, preferred: AtomicUsize::new(0) })
    }

    pub async fn connect(self: &Arc<Self>, config: Config) -> Result<Session, Error> {
        let Some(hosts) = split(&config) else {
            // The driver says what is wrong with it.
            return (self.connector)(config).await;
        };
        let mut hosts: Vec<_> = hosts.into_iter().enumerate().collect();
        let first = self.preferred.load(Relaxed) % hosts.len();
        hosts.rotate_left(first);
        let attempt = |(number, host)| {
            let this = Arc::clone(self);
            async move { Ok((number, this.connect_to_host(host).await?)) }
        };
        let (number, session) =
            self.race(&config, hosts.into_iter().map(attempt).collect()).await?;
        self.preferred.store(number, Relaxed);
        Ok(session)
    }

    async fn connect_to_host(&self, config: Config) -> Result<Session, Error> {
        let addresses: Vec<_> = match (config.get_hosts(), config.get_hostaddrs()) {
            ([Host::Tcp(name)], []) => {
                tokio::net::lookup_host((name.as_str(), 0)).await.into_iter().flatten().collect()
            }
            _ => Vec::new(),
        };
        if addresses.is_empty() {
            return (self.connector)(config).await;
        }
        let attempt = |address: IpAddr| (self.connector)(config.clone().hostaddr(address).clone());
        self.race(&config, addresses.iter().map(|address| attempt(address.ip())).collect()).await
    }

    /// The first of `attempts` to succeed. There has to be at least one.
    async fn race<T: Send + 'static>(
        &self,
        config: &Config,
        mut attempts: Vec<impl Future<Output = Result<T, Error>> + Send + 'static>,
    ) -> Result<T, Error> {
        if config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            attempts.sort_by_cached_key(|_| RandomState::new().hash_one(()));
        }
        let head_start = HEAD_START.min(self.timeout.div_f64(2.0 * attempts.len() as f64));
        let (mut waiting, mut running) = (attempts.into_iter(), JoinSet::new());
        let mut failure: Option<Error> = None;
        loop {
            running.extend(waiting.next());
            let Ok(ended) = tokio::time::timeout(head_start, running.join_next()).await else {
                continue;
            };
            let Some(ended) = ended else { return Err(failure.expect("there was an attempt")) };
            match ended.expect("the TLS connector has panicked") {
                Ok(success) => return Ok(success),
                // A server's refusal, as of a password, says more than a closed port does.
                Err(error) => failure = failure.filter(|it| it.code().is_some()).or(Some(error)),
            }
        }
    }
}

/// One configuration for each host, or `None` if the lists of hosts, addresses and ports disagree.
fn split(config: &Config) -> Option<Vec<Config>> {
    let (hosts, addresses, ports) =
        (config.get_hosts(), config.get_hostaddrs(), config.get_ports());
    let count = hosts.len().max(addresses.len());
    let agree = [hosts.len(), addresses.len()].iter().all(|len| [0, count].contains(len))
        && [0, 1, count].contains(&ports.len());
    let only = |number: usize| {
        let mut one = without_hosts(config);
        match hosts.get(number) {
            Some(Host::Tcp(name)) => _ = one.host(name),
            #[cfg(unix)]
            Some(Host::Unix(path)) => _ = one.host_path(path),
            None => {}
        }
        addresses.get(number).map(|&address| one.hostaddr(address));
        ports.get(number).or(ports.first()).map(|&port| one.port(port));
        one
    };
    (agree && count > 0).then(|| (0..count).map(only).collect())
}

/// The driver has no way to take a host out of a configuration.
fn without_hosts(config: &Config) -> Config {
    let mut copy = Config::new();
    config.get_user().map(|it| copy.user(it));
    config.get_password().map(|it| copy.password(it));
    config.get_dbname().map(|it| copy.dbname(it));
    config.get_options().map(|it| copy.options(it));
    config.get_application_name().map(|it| copy.application_name(it));
    config.get_connect_timeout().map(|&it| copy.connect_timeout(it));
    config.get_tcp_user_timeout().map(|&it| copy.tcp_user_timeout(it));
    config.get_keepalives_interval().map(|it| copy.keepalives_interval(it));
    config.get_keepalives_retries().map(|it| copy.keepalives_retries(it));
    copy.keepalives(config.get_keepalives())
        .keepalives_idle(config.get_keepalives_idle())
        .ssl_mode(config.get_ssl_mode())
        .ssl_negotiation(config.get_ssl_negotiation())
        .channel_binding(config.get_channel_binding())
        .target_session_attrs(config.get_target_session_attrs())
        .load_balance_hosts(config.get_load_balance_hosts());
    copy
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_host_keeps_its_own_address_and_port_and_every_other_setting() {
        let parse = |hosts| {
            let rest = "user=u password=p dbname=d options=-cx=y application_name=a sslmode=require \
                sslnegotiation=direct connect_timeout=1 tcp_user_timeout=2 keepalives=0 \
                keepalives_idle=3 keepalives_interval=4 keepalives_retries=5 channel_binding=require \
                target_session_attrs=read-write load_balance_hosts=random";
            format!("{hosts} {rest}").parse::<Config>().unwrap()
        };
        for (both, first, second) in [
            ("host=a,b port=1,2", "host=a port=1", "host=b port=2"),
            ("host=a,/run port=1", "host=a port=1", "host=/run port=1"),
            ("host=a,b hostaddr=::1,::2", "host=a hostaddr=::1", "host=b hostaddr=::2"),
        ] {
            assert_eq!(split(&parse(both)), Some(vec![parse(first), parse(second)]));
        }
        for uneven in ["", "host=a,b port=1,2,3", "host=a,b hostaddr=::1"] {
            assert_eq!(split(&parse(uneven)), None);
        }
    }
}
