//! A commit and a reader's swap, in both orders.

use std::time::Duration;

use blockwash::lease::{self, Miss};
use blockwash_postgres::{Database, Error, Table, WriteGuard};
use postgres::{Client, IsolationLevel, NoTls, Transaction};
use tokio_postgres::error::SqlState;

use crate::fixture::{
    LEASE, LONG, PATIENCE, Schema, database, eventually, next_rate, node, rate, tenant,
};

const UPDATE: &str = "UPDATE rates SET value = 'new'";
const LEVELS: [IsolationLevel; 3] =
    [IsolationLevel::ReadCommitted, IsolationLevel::RepeatableRead, IsolationLevel::Serializable];

fn updated(client: &mut Client, level: IsolationLevel) -> Transaction<'_> {
    let mut transaction = client.build_transaction().isolation_level(level).start().unwrap();
    transaction.batch_execute(UPDATE).unwrap();
    transaction
}

fn stored_rate(schema: &Schema) -> Vec<u8> {
    schema.client().query_one("SELECT value FROM rates", &[]).unwrap().get(0)
}

/// Leaves `client` inside a transaction that has passed its fence.
fn fenced_update(table: &Table, client: &mut Client) -> WriteGuard {
    eventually(|| {
        let guard = table.write_guard().unwrap();
        client.batch_execute("ROLLBACK").unwrap();
        client
            .batch_execute(&format!("BEGIN; {UPDATE}; {}", guard.fence_sql()))
            .ok()
            .map(|()| guard)
    })
}

#[test]
fn a_commit_under_the_lease_succeeds_at_every_level_of_isolation() {
    let schema = Schema::new();
    let (reader, writer) = (schema.node(), schema.node_with(|table| table.write_lease(LONG)));
    assert_eq!(next_rate(&reader), "old");
    let (guard, mut client) = (writer.write_guard().unwrap(), schema.client());
    assert_eq!(rate(&reader), Err(Miss::NotLeased));
    for level in LEVELS {
        guard.commit(updated(&mut client, level)).unwrap();
    }
    assert_eq!(stored_rate(&schema), b"new");
}

#[test]
fn a_commit_after_a_readers_swap_is_rolled_back_at_every_level_of_isolation() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    for level in LEVELS {
        let guard = table.write_guard().unwrap();
        let transaction = updated(&mut client, level);
        assert_eq!(next_rate(&table), "old");
        assert!(matches!(guard.commit(transaction), Err(Error::LeaseLost)));
        assert!(matches!(guard.renew(), Err(Error::Lease(lease::Error::Expired))));
        assert_eq!(stored_rate(&schema), b"old");
    }
}

#[test]
fn a_readers_swap_after_the_fence_waits_for_the_commit() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    let _guard = fenced_update(&table, &mut client);
    eventually(|| {
        assert_eq!(rate(&table), Err(Miss::NotLeased));
        schema.has_blocked_statement().then_some(())
    });
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn a_later_write_lease_does_not_let_an_old_guard_through_even_if_its_error_is_ignored() {
    let schema = Schema::new();
    let (table, mut client) = (schema.node(), schema.client());
    let old = table.write_guard().unwrap();
    next_rate(&table);
    let _new = schema.node_with(|table| table.write_lease(LONG)).write_guard().unwrap();

    client.batch_execute(&format!("BEGIN; {UPDATE}")).unwrap();
    let refusal = client.batch_execute(old.fence_sql()).unwrap_err();
    assert_eq!(refusal.code(), Some(&SqlState::T_R_SERIALIZATION_FAILURE));
    client.batch_execute("COMMIT").unwrap();
    assert_eq!(stored_rate(&schema), b"old");
}

#[test]
fn a_renewed_guard_outlasts_its_first_term() {
    let schema = Schema::new();
    let table = schema.node_with(|table| table.write_lease(3 * LEASE));
    let (guard, mut client) = (table.write_guard().unwrap(), schema.client());
    let transaction = updated(&mut client, IsolationLevel::ReadCommitted);
    for _ in 0..50 {
        std::thread::sleep(LEASE / 10);
        guard.renew().unwrap();
    }
    guard.commit(transaction).unwrap();
}

#[test]
fn a_guard_can_be_renewed_after_its_transaction_has_truncated_and_altered_the_table() {
    let schema = Schema::new();
    let table = schema.node_with(|table| table.write_lease(3 * LEASE));
    let (guard, mut client) = (table.write_guard().unwrap(), schema.client());
    let mut transaction = client.transaction().unwrap();
    let migration =
        "TRUNCATE rates; INSERT INTO rates VALUES ('EUR', 'new'); ALTER TABLE rates ADD note text";
    transaction.batch_execute(migration).unwrap();
    for _ in 0..40 {
        std::thread::sleep(LEASE / 10);
        guard.renew().unwrap();
    }
    guard.commit(transaction).unwrap();
    assert_eq!(next_rate(&table), "new");
}

#[test]
fn serializable_writers_of_different_rows_do_not_abort_each_other() {
    let schema = Schema::new();
    let guard = schema.node_with(|table| table.write_lease(LONG)).write_guard().unwrap();
    let mut clients = [schema.client(), schema.client()];
    let transactions = clients.each_mut().map(|client| {
        let mut transaction =
            client.build_transaction().isolation_level(LEVELS[2]).start().unwrap();
        transaction
            .batch_execute("INSERT INTO rates VALUES (int4send(pg_backend_pid()), '')")
            .unwrap();
        transaction.batch_execute("SET CONSTRAINTS ALL IMMEDIATE").unwrap();
        transaction
    });
    transactions.into_iter().for_each(|transaction| guard.commit(transaction).unwrap());
    assert_eq!(schema.number("SELECT count(*) FROM rates"), 3);
}

#[test]
fn nodes_share_a_lease_however_they_spell_the_table() {
    let (schema, tenant) = (Schema::new(), tenant());
    let reader = schema.node_with(|table| table.read_lease(LONG));
    let elsewhere = format!("{} options=-csearch_path=public", schema.url);
    let database =
        Database::builder(elsewhere.parse().unwrap()).timeout(PATIENCE).connect().unwrap();
    let writer = Table::builder(&tenant, &database, &format!("{}.RATES", schema.name));
    let guard = writer.wait_at_most(Duration::from_secs(30)).create().unwrap().write_guard();
    assert!(matches!(guard, Err(Error::Lease(lease::Error::TimedOut))));
    assert_eq!(rate(&reader).unwrap(), "old");
}

#[test]
fn a_role_needs_no_right_to_create_once_the_leases_and_triggers_exist() {
    let schema = Schema::new();
    next_rate(&schema.node());
    let url = schema.role_with(
        "GRANT SELECT ON rates TO ROLE; GRANT SELECT, INSERT, UPDATE ON blockwash_leases TO ROLE",
    );
    let table = node(&database(&url), |table| table.write_lease(LONG));
    assert_eq!(next_rate(&table), "old");
    let mut client = Client::connect(&url, NoTls).unwrap();
    table.write_guard().unwrap().commit(client.transaction().unwrap()).unwrap();
}

#[test]
fn a_task_can_open_write_and_drop_a_table() {
    let schema = Schema::new();
    let (url, database) = (schema.url.clone(), schema.database());
    let task = async move {
        let table = node(&database, |table| table.write_lease(LONG));
        let (mut client, socket) = tokio_postgres::connect(&url, NoTls).await.unwrap();
        tokio::spawn(socket);
        let guard = table.write_guard_async().await.unwrap();
        let transaction = client.transaction().await.unwrap();
        transaction.batch_execute(UPDATE).await.unwrap();
        guard.renew_async().await.unwrap();
        guard.commit_async(transaction).await.unwrap();
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(runtime.spawn(task)).unwrap();
    assert_eq!(stored_rate(&schema), b"new");
}
