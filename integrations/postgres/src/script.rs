//! The statements that make whatever a [`Survey`] found missing.

use crate::catalog::{Firing, Relation, Source, Survey};
use crate::lease_row::DRAINED;
use crate::{quote, store};

/// Each function's name, its arguments and result, and its body.
pub const FUNCTIONS: [(&str, &str, &str); 3] = [
    ("blockwash_row_changed", "() RETURNS trigger", include_str!("../sql/row_changed.sql")),
    (
        "blockwash_definition_changed",
        "(text) RETURNS void",
        include_str!("../sql/definition_changed.sql"),
    ),
    ("blockwash_wait", "() RETURNS trigger", include_str!("../sql/wait.sql")),
];

/// The table of leases, which guards need even where nothing is cached.
pub fn leases(relation: &Relation, survey: &Survey) -> Vec<String> {
    let (leases, role) = (relation.beside("blockwash_leases"), quote::identifier(&survey.role));
    if !survey.has_leases {
        let grant = format!("GRANT SELECT, INSERT, UPDATE ON {leases} TO {role}");
        vec![store::create_table(&leases), grant]
    } else if !survey.has_readers {
        vec![store::add_readers(&leases)]
    } else {
        Vec::new()
    }
}

pub fn triggers(relation: &Relation, survey: &Survey) -> Vec<String> {
    let mut script = functions(relation, survey);
    script.extend(commit_trigger(relation, survey));
    script.extend(survey.tables.iter().flat_map(|table| table_triggers(relation, table)));
    script
}

/// Of several that run this together, only the first makes them, so that no node has to reload.
pub fn event_triggers(survey: &Survey) -> Vec<String> {
    let block = format!(
        "BEGIN
PERFORM pg_advisory_xact_lock(hashtext('blockwash_ddl'));
IF 2 > (SELECT count(*) FROM pg_event_trigger
        WHERE evtname IN ('blockwash_changed', 'blockwash_dropped') AND evtenabled = 'A') THEN
{}END IF;
END",
        include_str!("../sql/event_triggers.sql")
    );
    Vec::from_iter((!survey.has_event_triggers).then(|| format!("DO {}", quote::body(&block))))
}

/// They run with their owner's rights, so that a writer needs none on the leases. Without
/// sequential scans they take no lock that would make serializable writers conflict.
fn functions(relation: &Relation, survey: &Survey) -> Vec<String> {
    let missing =
        FUNCTIONS.iter().filter(|(name, ..)| !survey.functions.iter().any(|it| it == name));
    let create = |(name, signature, body): &(&str, &str, &str)| {
        let schema = quote::identifier(&relation.schema);
        let body = body.replace("{drained}", DRAINED).replace("{schema}", &schema);
        format!(
            "CREATE FUNCTION {schema}.{name}{signature} LANGUAGE plpgsql SECURITY DEFINER\n\
             SET search_path = pg_catalog, pg_temp SET enable_seqscan = off AS {}",
            quote::body(&body)
        )
    };
    missing.map(create).collect()
}

/// The wait has to be at the commit: earlier, its lock would keep a guard from being renewed. Only a
/// row trigger can be deferred. On the user's table it would miss `TRUNCATE`, and would make
/// `ALTER TABLE` fail after any write in the same transaction. So it is on a table of its own.
fn commit_trigger(relation: &Relation, survey: &Survey) -> Vec<String> {
    let (writes, mut script) = (relation.beside("blockwash_writes"), Vec::new());
    if !survey.has_writes {
        script.push(format!(
            "CREATE UNLOGGED TABLE {writes} (xact bigint, name text, PRIMARY KEY (xact, name))"
        ));
    }
    if survey.commit_trigger.is_none() {
        script.push(format!(
            "CREATE CONSTRAINT TRIGGER blockwash_wait AFTER INSERT ON {writes}\n\
             INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION {}()",
            relation.beside("blockwash_wait")
        ));
    }
    if survey.commit_trigger != Some(Firing::Always) {
        script.push(format!("ALTER TABLE {writes} ENABLE ALWAYS TRIGGER blockwash_wait"));
    }
    script
}

/// A trigger for each statement would miss rows that come through a parent table, or from logical
/// replication. So would one that is not enabled always, which takes the table's owner.
fn table_triggers(relation: &Relation, source: &Source) -> Vec<String> {
    let (table, mut script) = (&source.name, Vec::new());
    let (function, argument) = (relation.beside(FUNCTIONS[0].0), quote::literal(&relation.name));
    let kinds = [("INSERT OR UPDATE OR DELETE", "ROW"), ("TRUNCATE", "STATEMENT")];
    for (trigger, (events, level)) in source.triggers.iter().zip(kinds) {
        let name = quote::identifier(&trigger.name);
        let needs_enabling = match trigger.firing {
            None if level == "ROW" && source.inherits_row_trigger => false,
            None => {
                script.push(format!(
                    "CREATE TRIGGER {name} AFTER {events} ON {table} FOR EACH {level}\n\
                     WHEN ({is_first})\nEXECUTE FUNCTION {function}({argument})",
                    is_first = is_first_change(relation, &trigger.name)
                ));
                true
            }
            Some(firing) => firing != Firing::Always,
        };
        if needs_enabling {
            script.push(format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}"));
        }
    }
    script
}

/// True once in each transaction. A call of the function for every row would make a bulk write take
/// three times as long, and cost it its guard. A rollback to a savepoint undoes the mark together
/// with the call.
fn is_first_change(relation: &Relation, trigger: &str) -> String {
    let setting = quote::literal(&format!("blockwash.{trigger}"));
    let mark = quote::literal(&relation.beside(&relation.name));
    format!(
        "CASE WHEN pg_catalog.current_setting({setting}, true) = {mark} THEN false\n    \
         ELSE pg_catalog.set_config({setting}, {mark}, true) IS NOT NULL END"
    )
}

pub fn text(script: &[String]) -> String {
    script.iter().map(|statement| format!("{statement};\n")).collect()
}
