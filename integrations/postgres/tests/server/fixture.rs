//! A schema of its own for each test, with a table `rates` in it.

use std::any::Any;
use std::process::{self, Command};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};
use std::{env, thread};

use blockwash::lease::Miss;
use blockwash::{Pool, Quota, Tenant};
use blockwash_postgres::{Database, DatabaseBuilder, Error, Table, TableBuilder};
use postgres::{Client, NoTls};

pub const LEASE: Duration = Duration::from_secs(1);
/// For a lease that has to outlast its test.
pub const LONG: Duration = Duration::from_secs(600);
/// Far more than anything takes, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A test that restarts the server has it to itself.
static SERVER: RwLock<()> = RwLock::new(());

pub struct Schema {
    pub name: String,
    /// Connects with this schema first in the search path, and as the application's name.
    pub url: String,
    _turn: Box<dyn Any>,
}

impl Schema {
    pub fn new() -> Self {
        Self::with_turn(Box::new(SERVER.read().unwrap_or_else(PoisonError::into_inner)))
    }

    pub fn alone() -> Self {
        Self::with_turn(Box::new(SERVER.write().unwrap_or_else(PoisonError::into_inner)))
    }

    /// On another server than the one that the tests share.
    pub fn on(server: &str) -> Self {
        Self::create(server, Box::new(()))
    }

    fn with_turn(turn: Box<dyn Any>) -> Self {
        Self::create(&variable("BLOCKWASH_POSTGRES"), turn)
    }

    fn create(server: &str, _turn: Box<dyn Any>) -> Self {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}_{}", process::id(), SERIAL.fetch_add(1, Relaxed));
        let url =
            format!("{server} application_name={name} options=-csearch_path={name},pg_catalog");
        let schema = Self { name, url, _turn };
        schema.run(&format!(
            "DROP SCHEMA IF EXISTS {0} CASCADE; CREATE SCHEMA {0};
             CREATE TABLE rates (key bytea PRIMARY KEY, value bytea NOT NULL);
             INSERT INTO rates VALUES ('EUR', 'old')",
            schema.name
        ));
        schema
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.url, NoTls).expect("the server in BLOCKWASH_POSTGRES has to be up")
    }

    pub fn run(&self, sql: &str) {
        self.client().batch_execute(sql).unwrap();
    }

    pub fn number(&self, sql: &str) -> i64 {
        self.client().query_one(sql, &[]).unwrap().get(0)
    }

    pub fn database_builder(&self) -> DatabaseBuilder {
        Database::builder(self.url.parse().unwrap()).timeout(PATIENCE)
    }

    pub fn database(&self) -> Database {
        self.database_builder().connect().unwrap()
    }

    /// Another node's copy of `rates`.
    pub fn node(&self) -> Table {
        self.node_with(|table| table)
    }

    pub fn node_with(&self, set: impl FnOnce(TableBuilder) -> TableBuilder) -> Table {
        node(&self.database(), set)
    }

    /// Makes a role with the schema's name, runs `grants` with that name for `ROLE`, and returns the
    /// way in as that role.
    pub fn role_with(&self, grants: &str) -> String {
        let role = &self.name;
        self.run(&format!(
            "DROP ROLE IF EXISTS {role}; CREATE ROLE {role} LOGIN PASSWORD 'first';
             GRANT USAGE ON SCHEMA {role} TO {role}; {}",
            grants.replace("ROLE", role)
        ));
        format!("{} user={role} password=first", self.url)
    }

    /// The way in as a role that owns `rates`, and is no superuser.
    pub fn owner(&self) -> String {
        self.role_with("GRANT ALL ON SCHEMA ROLE TO ROLE; ALTER TABLE rates OWNER TO ROLE")
    }

    /// The same, in a database whose superuser has installed the event triggers.
    pub fn equipped_owner(&self) -> String {
        // A superuser's node installs them, and the functions beside its own table.
        let other = format!("{}_other", self.name);
        self.run(&format!("CREATE SCHEMA {other}; CREATE TABLE {other}.rates AS TABLE rates"));
        next_rate(&Table::new(&tenant(), &self.database(), &format!("{other}.rates")).unwrap());
        self.owner()
    }

    /// Takes a guard, and commits `sql` under it. A busy machine may cost it a lease.
    pub fn run_guarded(&self, table: &Table, sql: &str) {
        let mut client = self.client();
        eventually(|| {
            let guard = table.write_guard().ok()?;
            let mut transaction = client.transaction().unwrap();
            transaction.batch_execute(sql).unwrap();
            guard.commit(transaction).ok()
        });
    }

    /// Whether any of this test's statements is waiting for a lock.
    pub fn has_blocked_statement(&self) -> bool {
        0 < self.number(
            "SELECT count(*) FROM pg_stat_activity
             WHERE application_name = current_setting('application_name') AND wait_event_type = 'Lock'",
        )
    }

    /// Runs a line of PL/pgSQL before each attempt to swap, whether or not that wins.
    pub fn before_each_swap(&self, line: &str) {
        self.database().lease_store(&self.name).unwrap();
        self.run(&format!(
            "CREATE FUNCTION hook() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT
                 AS $$ BEGIN {line}; RETURN NULL; END $$;
             CREATE TRIGGER hook BEFORE INSERT OR UPDATE OF lease ON blockwash_leases
                 EXECUTE FUNCTION hook()"
        ));
    }

    /// Moves the server's clock, as this test's connections see it, so far from the true time.
    pub fn set_server_clock(&self, offset: &str) {
        self.run(&format!(
            "CREATE OR REPLACE FUNCTION statement_timestamp() RETURNS timestamptz LANGUAGE sql
             AS $$ SELECT pg_catalog.statement_timestamp() + interval '{offset}' $$"
        ));
    }

    /// Stops the server as a crash would, and starts it again. For a schema from [`Self::alone`].
    pub fn restart_server(&self) {
        let command = variable("BLOCKWASH_POSTGRES_RESTART");
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success(), "{command}");
    }
}

pub fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| {
        panic!("these tests need a PostgreSQL server, and {name} is not set: run .ci/postgres")
    })
}

pub fn tenant() -> Tenant {
    Pool::new(64 << 20).unwrap().add_tenant("node", Quota::new(0, 64 << 20)).unwrap()
}

pub fn node(database: &Database, set: impl FnOnce(TableBuilder) -> TableBuilder) -> Table {
    let tenant = tenant();
    let table = Table::builder(&tenant, database, "rates").read_lease(LEASE).write_lease(LEASE);
    set(table).create().unwrap()
}

pub fn database(url: &str) -> Database {
    Database::builder(url.parse().unwrap()).timeout(PATIENCE).connect().unwrap()
}

/// A node, and the errors that it reports.
pub fn reporting_node(
    database: &Database,
    set: impl FnOnce(TableBuilder) -> TableBuilder,
) -> (Table, Receiver<Error>) {
    let (errors, reported) = mpsc::channel();
    (node(database, |table| set(table).on_error(move |error| _ = errors.send(error))), reported)
}

/// The first values that are served from memory, in the order of their keys.
pub fn next_values(table: &Table) -> String {
    let scan = || -> Result<Vec<_>, Miss> {
        table.scan(b"", None)?.map(|it| Ok(it?.value().escape_ascii().to_string())).collect()
    };
    eventually(|| scan().ok()).join(" ")
}

/// The rate of the euro, from memory.
pub fn rate(table: &Table) -> Result<String, Miss> {
    Ok(String::from_utf8(table.get(b"EUR")?.unwrap().value().to_vec()).unwrap())
}

/// The first rate that is served from memory.
pub fn next_rate(table: &Table) -> String {
    eventually(|| rate(table).ok())
}

#[track_caller]
pub fn eventually<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(outcome) = check() {
            return outcome;
        }
        assert!(start.elapsed() < PATIENCE, "it never came about");
        thread::sleep(Duration::from_millis(10));
    }
}
