//! A server that one test has to itself. It listens only on a socket in its own folder.

use std::process::Command;

use crate::fixture::variable;

pub struct PrivateServer {
    folder: String,
}

/// Runs `script` as the servers' user, and returns what it printed.
fn shell(script: &str) -> Result<String, String> {
    let run = format!(r#"{} "$0""#, variable("BLOCKWASH_POSTGRES_SHELL"));
    let output = Command::new("sh").args(["-c", &run, script]).output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

impl PrivateServer {
    pub fn primary() -> Self {
        Self::start("initdb --no-sync --no-locale --encoding UTF8 --username tester --auth trust")
    }

    /// A standby that streams from this server, asynchronously.
    pub fn standby(&self) -> Self {
        let copy = "pg_basebackup --no-sync --checkpoint fast --write-recovery-conf --dbname";
        Self::start(&format!("{copy} '{}'", self.url()))
    }

    fn start(fill: &str) -> Self {
        let server = Self { folder: shell(r#"mktemp -d "$PWD/XXXXXX""#).unwrap() };
        // A copy has the lock file of the original's socket.
        shell(&format!("{fill} --pgdata {0}; rm -f {0}/.s.PGSQL.*", server.folder)).unwrap();
        let settings =
            format!("-p 5432 -h '' -k {} -c fsync=off -c wal_level=logical", server.folder);
        server.control(&format!(r#"--log {}/log --options "{settings}" start"#, server.folder));
        server
    }

    pub fn url(&self) -> String {
        format!("host={} user=tester dbname=postgres", self.folder)
    }

    /// The way to whichever of the two takes writes.
    pub fn url_with(&self, other: &Self) -> String {
        format!("{} host={}", self.url(), other.folder)
    }

    /// Gives `pg_ctl` an order, such as `promote`.
    pub fn control(&self, order: &str) {
        shell(&format!("pg_ctl --silent --wait --pgdata {} {order}", self.folder)).unwrap();
    }
}

impl Drop for PrivateServer {
    fn drop(&mut self) {
        _ = shell(&format!(
            "pg_ctl --pgdata {0} --mode immediate stop || true; rm -rf {0}",
            self.folder
        ));
    }
}
