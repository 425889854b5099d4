//! Making the triggers, failing to, and taking them away.

use std::thread;

use blockwash::lease::Miss;
use blockwash_postgres::{Error, Table};

use crate::fixture::{
    LONG, PATIENCE, Schema, database, eventually, next_rate, node, rate, reporting_node, tenant,
};
use crate::private_server::PrivateServer;
use crate::unguarded::{PARTITIONED, assert_each_is_seen};

const UPDATE: (&str, &str) = ("UPDATE rates SET value = 'new'", "new");

/// The end of the error's message, which is all that a log would show.
fn sql_of(error: &Error) -> String {
    let Error::NotInstalled { sql, .. } = error else { panic!("{error:?}") };
    assert!(error.to_string().ends_with(sql));
    sql.clone()
}

#[test]
fn a_role_that_can_make_nothing_is_given_sql_that_is_enough() {
    let schema = Schema::new();
    schema.run(PARTITIONED);
    let database = database(&schema.role_with("GRANT SELECT ON rates TO ROLE"));
    let refusal = Table::new(&tenant(), &database, "rates").unwrap_err();
    assert!(refusal.to_string().contains("permission denied"), "{refusal}");
    schema.run(&sql_of(&refusal));
    assert_each_is_seen(&mut schema.client(), &node(&database, |table| table), &[UPDATE]);
}

#[test]
fn a_node_caches_nothing_while_a_trigger_is_missing_or_disabled_but_its_guards_work() {
    let schema = Schema::new();
    schema.database().lease_store(&schema.name).unwrap();
    let url = schema.role_with(
        "GRANT SELECT ON rates TO ROLE; GRANT SELECT, INSERT, UPDATE ON blockwash_leases TO ROLE",
    );
    let (table, reported) = reporting_node(&database(&url), |table| table);
    let next_sql = || {
        sql_of(&eventually(|| {
            reported.try_iter().find(|it| matches!(it, Error::NotInstalled { .. }))
        }))
    };
    let sql = next_sql();
    assert_eq!(rate(&table), Err(Miss::NotLeased));
    schema.run_guarded(&table, UPDATE.0);
    schema.run(&sql);
    assert_eq!(next_rate(&table), "new");

    reported.try_iter().for_each(drop);
    schema.run("ALTER TABLE rates DISABLE TRIGGER USER; UPDATE rates SET value = 'unseen'");
    let sql = next_sql();
    assert_eq!(rate(&table), Err(Miss::NotLeased));
    schema.run(&sql);
    assert_eq!(next_rate(&table), "unseen");
}

#[test]
fn a_role_whose_triggers_would_not_fire_in_a_replicas_session_caches_nothing() {
    let schema = Schema::new();
    let url = schema.role_with("GRANT ALL ON SCHEMA ROLE TO ROLE; GRANT ALL ON rates TO ROLE");
    let (table, reported) = reporting_node(&database(&url), |table| table);
    let sql = sql_of(&eventually(|| {
        reported.try_iter().find(|it| matches!(it, Error::NotInstalled { .. }))
    }));
    assert_eq!(rate(&table), Err(Miss::NotLeased));
    schema.run(&sql);
    let write = "SET session_replication_role = replica; UPDATE rates SET value = 'new'";
    assert_each_is_seen(&mut schema.client(), &table, &[(write, "new")]);
}

#[test]
fn nodes_that_start_together_make_one_set_of_triggers() {
    let schema = Schema::new();
    let database = schema.database();
    thread::scope(|scope| {
        for _ in 0..5 {
            scope.spawn(|| {
                let (table, reported) = reporting_node(&database, |table| table.read_lease(LONG));
                assert_eq!(next_rate(&table), "old");
                assert!(!reported.try_iter().any(|it| matches!(it, Error::NotInstalled { .. })));
            });
        }
    });
    assert_eq!(
        schema.number("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'rates'::regclass"),
        2
    );
}

#[test]
fn a_write_that_began_before_the_triggers_were_made_is_not_missed() {
    let schema = Schema::new();
    let mut client = schema.client();
    client.batch_execute(&format!("BEGIN; {}", UPDATE.0)).unwrap();
    let table = schema.node();
    assert_eq!(rate(&table), Err(Miss::NotLeased));
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn a_source_that_fires_no_trigger_is_named_and_cached_only_without_triggers() {
    for (source, object) in [
        (
            "CREATE MATERIALIZED VIEW stored AS TABLE base; CREATE VIEW rates AS TABLE stored",
            "view stored",
        ),
        (
            "CREATE FUNCTION rows_of() RETURNS SETOF base STABLE LANGUAGE sql AS 'TABLE base';
             CREATE VIEW rates AS SELECT * FROM rows_of()",
            "function rows_of()",
        ),
        ("CREATE VIEW rates AS SELECT * FROM base WHERE now() > '2000-01-01'", "function now()"),
        (
            "CREATE VIEW rates AS SELECT * FROM base WHERE CURRENT_DATE > '2000-01-01'",
            "or the like",
        ),
        ("CREATE VIEW rates AS SELECT * FROM base WHERE random() < 2", "function random()"),
        (
            "CREATE VIEW rates AS SELECT * FROM base WHERE current_setting('jit') <> ''",
            "function current_setting(text)",
        ),
        ("CREATE VIEW rates AS SELECT * FROM base WHERE EXISTS (TABLE pg_am)", "table pg_am"),
    ] {
        let schema = Schema::new();
        schema.run(&format!("ALTER TABLE rates RENAME TO base; {source}"));
        let (table, reported) = reporting_node(&schema.database(), |table| table.read_lease(LONG));
        let error = reported.recv_timeout(PATIENCE).unwrap();
        assert!(
            matches!(&error, Error::NoTriggerPossible { object: it, .. } if it.ends_with(object)),
            "{error}"
        );
        assert_eq!(rate(&table), Err(Miss::NotLeased));
        assert_eq!(next_rate(&schema.node_with(|table| table.triggers(false))), "old");
    }
}

#[test]
fn removal_takes_one_tables_triggers_and_with_the_last_all_but_the_leases() {
    let server = PrivateServer::primary();
    let (schema, tenant) = (Schema::on(&server.url()), tenant());
    schema.run(&format!("{PARTITIONED}; CREATE VIEW copy AS TABLE euro"));
    let database = schema.database();
    drop(Table::builder(&tenant, &database, "copy").read_lease(LONG).create().unwrap());
    schema.run("DROP VIEW copy");
    let table = schema.node();
    next_rate(&table);

    assert_eq!(database.remove_triggers(&schema.name, "copy").unwrap(), 2);
    schema.run("TRUNCATE euro");
    assert!(!matches!(table.get(b"EUR"), Ok(Some(_))));
    drop(table);
    assert_eq!(database.remove_triggers(&schema.name, "rates").unwrap(), 3);
    assert_eq!(database.remove_triggers(&schema.name, "rates").unwrap(), 0);
    let left = "SELECT count(*) FROM (
            SELECT proname FROM pg_proc UNION SELECT tgname FROM pg_trigger UNION SELECT relname FROM pg_class
            UNION SELECT evtname FROM pg_event_trigger UNION SELECT nspname FROM pg_namespace) objects
        WHERE proname ^@ 'blockwash' AND NOT proname ^@ 'blockwash_leases'";
    assert_eq!(schema.number(left), 0);
}
