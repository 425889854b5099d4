//! The command line.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use blockwash::Quota;
use clap::{Parser, ValueEnum};

use crate::peers::Peer;
use crate::size::Size;
use crate::trace::{Hints, KEY_BYTES};

/// Replays cache traces through blockwash and its peers. Each trace is a tenant, unless a column
/// names them.
#[derive(Debug, Parser)]
#[command(name = "blockwash-replay", version)]
pub struct Options {
    /// ARC, oracleGeneral, CSV or one-key-a-line files, plain or packed with zstd, gzip or xz;
    /// `-` is standard input. With none, a generated workload of three tenants runs
    #[arg(value_name = "TRACE")]
    pub traces: Vec<PathBuf>,

    /// The pool's budget; several, as in 128MiB,512MiB, make a sweep
    #[arg(short, long, value_name = "SIZE", value_delimiter = ',', default_value = "256MiB")]
    pub budget: Vec<Size>,

    /// Bytes of key and value in every entry [default: the trace's own sizes, or else 4KiB]
    #[arg(short, long, value_name = "[TENANT=]SIZE", value_delimiter = ',')]
    pub entry_size: Vec<PerTenant<EntrySize>>,

    /// A minimum and a maximum, as sizes or shares of the budget: web=32MiB..50%.
    /// Either may be left out
    #[arg(short, long, value_name = "[TENANT=]MIN..MAX", value_delimiter = ',')]
    pub quota: Vec<PerTenant<QuotaRange>>,

    /// Deal each trace's keys to this many tenants, by their hash
    #[arg(long, value_name = "TENANTS", conflicts_with = "tenant_column")]
    pub deal: Option<NonZeroU16>,

    /// Replay through LRU and the peers too: all of them, or those listed
    #[arg(short, long, value_name = "PEER", value_delimiter = ',', num_args = 0.., require_equals = true)]
    compare: Option<Vec<Peer>>,

    /// Add a tier on disk, in the temporary folder. The comparison then has foyer's hybrid cache, and the
    /// other peers have as much memory as both tiers together
    #[arg(long, value_name = "SIZE", conflicts_with = "objects")]
    pub disk: Option<Size>,

    /// Build the pool without its washer thread, so that timing cannot affect the hit ratio
    #[arg(long)]
    pub no_background_washer: bool,

    /// Store each value as an object that weighs its size, in place of bytes
    #[arg(long)]
    pub objects: bool,

    /// Print the pool's own statistics after each budget
    #[arg(long, conflicts_with = "json")]
    pub stats: bool,

    /// Print one JSON object per budget, cache and tenant instead of tables
    #[arg(long)]
    pub json: bool,

    /// Draw miss-ratio.svg, and memory-BUDGET.svg for each budget, in this folder
    #[arg(long, value_name = "DIR")]
    pub charts: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Reading traces")]
    pub hints: Hints,
}

impl Options {
    /// The peers to compare with. LRU, the yardstick, comes first whenever there are any.
    pub fn peers(&self) -> Vec<Peer> {
        let Some(listed) = &self.compare else {
            return Vec::new();
        };
        let wanted = |peer: &Peer| *peer == Peer::Lru || listed.is_empty() || listed.contains(peer);
        Peer::value_variants().iter().copied().filter(wanted).collect()
    }
}

/// A setting for the named tenant or, without a name, for all of them.
#[derive(Clone, Debug)]
pub struct PerTenant<T> {
    tenant: Option<String>,
    value: T,
}

impl<T: Copy> PerTenant<T> {
    /// A tenant's setting: the last that names it, or else the last that names nobody.
    pub fn of(settings: &[Self], tenant: &str) -> Option<T> {
        let last_for = |name| settings.iter().rfind(|setting| setting.tenant.as_deref() == name);
        Some(last_for(Some(tenant)).or(last_for(None))?.value)
    }

    pub fn any_names(settings: &[Self], tenant: &str) -> bool {
        settings.iter().any(|setting| setting.tenant.as_deref() == Some(tenant))
    }

    pub fn check(settings: &[Self], tenants: &[String]) -> Result<()> {
        const SHOWN: usize = 50;
        for name in settings.iter().filter_map(|setting| setting.tenant.as_ref()) {
            ensure!(
                tenants.contains(name),
                "there is no tenant `{name}`; the tenants are {}{}",
                tenants[..tenants.len().min(SHOWN)].join(", "),
                if tenants.len() > SHOWN { " and more" } else { "" }
            );
        }
        Ok(())
    }
}

impl<T: FromStr<Err = Error>> FromStr for PerTenant<T> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (tenant, value) = match text.rsplit_once('=') {
            Some((tenant, value)) => (Some(tenant.trim().to_owned()), value),
            None => (None, text),
        };
        Ok(Self { tenant, value: value.parse()? })
    }
}

/// The bytes of one entry, its key included.
#[derive(Clone, Copy, Debug)]
pub struct EntrySize(pub u64);

impl FromStr for EntrySize {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = u32::try_from(text.parse::<Size>()?.0).ok().map(u64::from);
        (bytes.filter(|&bytes| bytes >= KEY_BYTES).map(Self)).with_context(|| {
            format!("an entry has at least the {KEY_BYTES} bytes of its key, and less than 4 GiB")
        })
    }
}

/// A quota whose ends may be shares of the budget, so that one flag suits a whole sweep.
#[derive(Clone, Copy, Debug, Default)]
pub struct QuotaRange {
    min: Option<Amount>,
    max: Option<Amount>,
}

impl QuotaRange {
    pub fn at(self, budget: Size) -> Quota {
        let (min, max) = self.bytes(budget);
        Quota::new(min, max)
    }

    fn bytes(self, Size(budget): Size) -> (usize, usize) {
        let bytes = |amount| match amount {
            Amount::Bytes(bytes) => bytes,
            Amount::Percent(percent) => (budget as f64 * percent / 100.0) as usize,
        };
        (self.min.map_or(0, bytes), self.max.map_or(budget, bytes))
    }
}

impl FromStr for QuotaRange {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (min, max) = text
            .split_once("..")
            .context("a quota is MIN..MAX, as in 32MiB..128MiB, 25%.. or ..64MiB")?;
        let end = |text: &str| (!text.trim().is_empty()).then(|| text.parse()).transpose();
        Ok(Self { min: end(min)?, max: end(max)? })
    }
}

#[derive(Clone, Copy, Debug)]
enum Amount {
    Bytes(usize),
    Percent(f64),
}

impl FromStr for Amount {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some(percent) = text.trim().strip_suffix('%') else {
            return Ok(Self::Bytes(text.parse::<Size>()?.0));
        };
        (percent.trim().parse().ok())
            .filter(|percent| (0.0..=100.0).contains(percent))
            .map(Self::Percent)
            .with_context(|| format!("`{text}` is not a share from 0% to 100%"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options, clap::Error> {
        Options::try_parse_from(["replay"].into_iter().chain(line.split_whitespace()))
    }

    #[test]
    fn named_quota_beats_the_general_one_and_shares_follow_the_budget() {
        let options = parse("-q a=100..50% -q 25%..").unwrap();
        let quotas = ["a", "b"].map(|tenant| PerTenant::of(&options.quota, tenant));
        assert_eq!(quotas[0].unwrap().bytes(Size(1000)), (100, 500));
        assert_eq!(quotas[1].unwrap().bytes(Size(1000)), (250, 1000));
    }

    #[test]
    fn unknown_tenant_is_answered_with_the_real_ones() {
        let options = parse("-e c=1KiB").unwrap();
        let error = PerTenant::check(&options.entry_size, &["a".into(), "b".into()]).unwrap_err();
        assert_eq!(error.to_string(), "there is no tenant `c`; the tenants are a, b");
    }

    #[test]
    fn bare_compare_takes_every_peer_and_leaves_the_trace() {
        let options = parse("--compare a.txt").unwrap();
        assert_eq!(options.peers(), Peer::value_variants());
        assert_eq!(options.traces, [PathBuf::from("a.txt")]);
        assert_eq!(parse("--compare=moka").unwrap().peers(), [Peer::Lru, Peer::Moka]);
        assert_eq!(parse("").unwrap().peers(), []);
    }

    #[test]
    fn impossible_values_are_refused() {
        for line in [
            "--deal 0",
            "--deal 70000",
            "--deal 2 --tenant-column 1",
            "-e 7",
            "-e 4GiB",
            "-q 1MiB",
            "-q 101%..",
            "-b 1MiB,",
            "--key-column 0",
            "--block-size 0",
            "--op 0",
            "--op 0=peek",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
