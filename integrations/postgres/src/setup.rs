//! Installs and removes what a cached table needs on the server.

use std::time::Duration;

use crate::catalog::{Relation, SOURCES, Survey};
use crate::connection::Connection;
use crate::script::{self, FUNCTIONS};
use crate::{Error, quote};

/// Nodes that start together spoil each other's attempts, but each such attempt leaves less to do.
const MOST_ATTEMPTS: usize = 6;
/// Under the server's default `deadlock_timeout`, so that no transaction of the user's is the one to
/// be aborted, or queues for long behind this one.
const LOCK_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Setup {
    pub relation: Relation,
    pub has_triggers: bool,
    pub has_event_triggers: bool,
}

impl Setup {
    /// Makes sure of the table of leases.
    pub async fn prepare_leases(&self, connection: &Connection) -> Result<(), Error> {
        self.install(connection, |survey| script::leases(&self.relation, survey)).await.map(drop)
    }

    /// Makes sure of the triggers. Returns the fingerprint of the definitions that they cover.
    pub async fn prepare_load(&self, connection: &Connection) -> Result<Vec<u8>, Error> {
        // The event triggers come last and alone, so that their refusal undoes nothing else. A node
        // tries whatever its role: hosted servers let some make them that are not superusers.
        let next = |it: &Survey| self.triggers(it).into_iter().find(|step| !step.is_empty());
        let survey = self.install(connection, |it| next(it).unwrap_or_default()).await?;
        if let Some(object) = survey.opaque.filter(|_| self.has_triggers) {
            return Err(Error::NoTriggerPossible { object });
        }
        Ok(survey.fingerprint)
    }

    /// The statements for the tables' triggers, and those for the event triggers.
    fn triggers(&self, survey: &Survey) -> [Vec<String>; 2] {
        if !self.has_triggers || survey.opaque.is_some() {
            return Default::default();
        }
        let for_events = self.has_event_triggers.then(|| script::event_triggers(survey));
        [script::triggers(&self.relation, survey), for_events.unwrap_or_default()]
    }

    /// Runs what is `missing` until nothing is, or a failure has changed nothing.
    async fn install(
        &self,
        connection: &Connection,
        missing: impl Fn(&Survey) -> Vec<String>,
    ) -> Result<Survey, Error> {
        let lock = self.relation.beside("blockwash_leases");
        let (mut survey, mut cause) = (self.relation.survey(connection).await?, None);
        for _ in 0..MOST_ATTEMPTS {
            let script = missing(&survey);
            if script.is_empty() {
                return Ok(survey);
            }
            cause = match run(connection, &lock, &script::text(&script)).await {
                Ok(()) => None,
                Err(Error::Postgres(cause)) if cause.code().is_some() => Some(cause),
                Err(other) => return Err(other),
            };
            survey = self.relation.survey(connection).await?;
            if missing(&survey) == script {
                break;
            }
        }
        let script = [script::leases(&self.relation, &survey), self.triggers(&survey).concat()];
        Err(Error::NotInstalled { sql: script::text(&script.concat()), cause })
    }
}

/// Drops the relation's triggers, and then whatever only they used. Returns how many there were.
pub async fn remove(connection: &Connection, relation: &Relation) -> Result<usize, Error> {
    // The server drops a partition's copy with its parent's trigger.
    let find = format!(
        "{SOURCES} SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass)
         FROM triggers WHERE tgparentid = 0"
    );
    let found = connection.query(&find, relation.parameters()).await?.rows;
    let drops = found.iter().map(|row| row.try_get(0)).collect::<Result<Vec<String>, _>>()?;
    let functions = FUNCTIONS.map(|(name, ..)| relation.beside(name));
    let sql = format!(
        "{drops}
         IF to_regproc({function}) IS NOT NULL
             AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = to_regproc({function})) THEN
             DROP TABLE IF EXISTS {writes};
             DROP FUNCTION IF EXISTS {functions};
         END IF;
         IF current_setting('is_superuser')::bool
             AND NOT EXISTS (SELECT FROM pg_proc WHERE proname = 'blockwash_row_changed') THEN
             DROP SCHEMA IF EXISTS blockwash_ddl CASCADE;
         END IF;",
        drops = script::text(&drops),
        function = quote::literal(&functions[0]),
        writes = relation.beside("blockwash_writes"),
        functions = functions.join(", "),
    );
    run(connection, &relation.beside("blockwash_leases"), &sql).await?;
    Ok(drops.len())
}

/// Runs PL/pgSQL as one transaction, after any other node's that named the same `lock`. It changes no
/// cached row, so the event triggers are told to let it pass.
async fn run(connection: &Connection, lock: &str, statements: &str) -> Result<(), Error> {
    let block = format!(
        "BEGIN
             PERFORM pg_advisory_xact_lock(hashtext({lock}));
             SET LOCAL lock_timeout = {timeout};
             SET LOCAL blockwash.installing = on;
             {statements}
         END",
        lock = quote::literal(lock),
        timeout = LOCK_TIMEOUT.as_millis(),
    );
    connection.query(&format!("DO {}", quote::literal(&block)), Vec::new()).await.map(drop)
}
