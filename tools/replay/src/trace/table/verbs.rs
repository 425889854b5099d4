//! The words of an operation column.

use std::str::FromStr;

use anyhow::{Context, Error, Result, bail};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verb {
    Read,
    Write,
    /// A write that carries no time to live, such as an increment.
    Update,
    Delete,
    Skip,
}

impl Verb {
    pub fn plural(self) -> &'static str {
        match self {
            Self::Read => "reads",
            Self::Write | Self::Update => "writes",
            Self::Delete => "deletes",
            Self::Skip => "skipped",
        }
    }
}

/// The words of memcached, Redis, CacheLib, HTTP and block devices, in any case.
pub fn usual_verb(field: &[u8]) -> Option<Verb> {
    // Meta's storage puts a class after a dot, as in `putChunk.Permanent`.
    let word = field.split(|&byte| byte == b'.').next()?;
    let mut buffer = [0; 16];
    let lower = buffer.get_mut(..word.len())?;
    lower.copy_from_slice(word);
    lower.make_ascii_lowercase();
    Some(match &*lower {
        b"r" | b"ra" | b"rm" | b"rs" | b"read" | b"pread" | b"get" | b"gets" | b"mget"
        | b"get_lease" | b"getchunkdata" | b"lookup" | b"select" | b"fetch" | b"head" => Verb::Read,
        b"w" | b"wm" | b"ws" | b"write" | b"pwrite" | b"set" | b"setex" | b"mset"
        | b"set_lease" | b"put" | b"putchunk" | b"add" | b"replace" | b"cas" | b"insert"
        | b"update" | b"store" | b"post" | b"patch" => Verb::Write,
        b"append" | b"prepend" | b"incr" | b"decr" | b"incrby" | b"decrby" => Verb::Update,
        b"d" | b"del" | b"delete" | b"remove" | b"erase" | b"unlink" | b"invalidate" | b"purge"
        | b"discard" | b"trim" => Verb::Delete,
        b"options" | b"connect" | b"trace" => Verb::Skip,
        _ => return None,
    })
}

/// A word, and what `--op` or a published layout says that it does.
#[derive(Clone, Debug)]
pub struct Meaning {
    pub(super) word: String,
    pub(super) verb: Verb,
}

impl FromStr for Meaning {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (word, verb) = text.rsplit_once('=').context("give WORD=read, as in 0=read,1=write")?;
        let verb = match &*verb.trim().to_lowercase() {
            "read" => Verb::Read,
            "write" => Verb::Write,
            "delete" => Verb::Delete,
            "skip" => Verb::Skip,
            _ => bail!("`{verb}` is not read, write, delete or skip"),
        };
        Ok(Self { word: word.trim().to_owned(), verb })
    }
}

/// The usual words, and others that override them. Of two for one word, the later counts.
#[derive(Clone, Debug)]
pub struct Verbs(pub Vec<Meaning>);

impl Verbs {
    pub fn get(&self, field: &[u8]) -> Option<Verb> {
        // Data frames write a column of codes as `0.0` and `1.0`.
        let field = field.strip_suffix(b".0").unwrap_or(field);
        let given = self.0.iter().rfind(|each| each.word.as_bytes().eq_ignore_ascii_case(field));
        given.map(|meaning| meaning.verb).or_else(|| usual_verb(field))
    }
}
