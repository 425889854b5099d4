//! How one request gets its room. In each round it takes the first of [`Retry::steps`] that achieves
//! anything, and it gives up when none does.

use std::time::Duration;

use super::{Plan, Tier};

/// How long a request waits in all for what it has no say in: pins, a key's `Eq`, and other tenants'
/// listeners and destructors. Any of those that takes longer is overdue, and nobody waits for it again.
pub const PATIENCE: Duration = Duration::from_millis(10);
/// A request for much room waits this much longer for each MiB that those have handed over to it.
const PATIENCE_PER_MIB: Duration = Duration::from_millis(1);
/// How long it waits for threads that only need a core, and for its own tenant's code.
const LONG_PATIENCE: Duration = Duration::from_secs(2);

/// The most blocks that a small insert washes.
const MOST_WASHES: u32 = 8;
/// The least share of its block that a wash frees, unless it only compacts.
const LEAST_YIELD: f32 = 0.25;
/// The same for a pinned block, whose rescues get only half of the headroom.
const LEAST_PINNED_YIELD: f32 = 0.6;
/// A request gives up after so many washes, and more for as long as they free this share on average.
const MOST_VAIN_WASHES: u32 = 1024;
const LEAST_MEAN_YIELD: f32 = 1.0 / 64.0;
const MOST_PREPARING_WASHES: u32 = 256;
/// The most parked blocks that a writer looks at in vain.
const MOST_RECHECKS: u32 = 8;
/// Blocks pass through other threads' hands, so it takes several looks to find nothing.
const LOOKS: u32 = 8;

/// Whose thread a request runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// One of a tenant's, which runs that tenant's listeners and destructors, and no others.
    Writer,
    /// An executor's. It never sleeps, and runs none of them.
    Task,
    /// One that has asked for washing by name, and runs them all.
    Operator,
    /// The pool's own. It waits for nothing, and runs none of them.
    Background,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Room for an insert or a charge.
    Write,
    /// Room for the writers to come.
    Prepare,
    /// Meeting a limit that has been lowered.
    Cut,
}

/// What a request can wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Other threads that are in the library's own code.
    Peers,
    /// Its own tenant's listeners and destructors.
    OwnCode,
    /// See [`PATIENCE`].
    Neighbours,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Takes back what only needs a look: blocks whose pins have ended, and objects that were removed.
    Collect,
    ShrinkIndex,
    /// Moves objects out of sparse slabs.
    DrainSlabs,
    /// Has the objects dropped that its washes have unlinked.
    Fence,
    /// Waits for the jobs that it has left to the notifiers.
    AwaitJobs,
    Await(Wait),
    /// Washes a block for its dead bytes.
    Compact,
    Evict(Tier),
    /// Moves what a neighbour holds beyond its minimum outside the budget.
    WriteOff,
    /// Looks whether the objects of a parked block are still held.
    Recheck,
    /// Makes do with a smaller block.
    Settle,
    LookAgain,
}

/// Which kinds of wait would bring room.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coming {
    pub peers: bool,
    pub own_code: bool,
    pub neighbours: bool,
}

/// What a round goes by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortage {
    pub deficit: usize,
    /// Whether the limit in the way is the pool's, and whether the tenant may then wash others.
    pub is_pools: bool,
    pub may_borrow: bool,
    /// Whether the tenant is below its minimum at all, and whether by enough to trouble others for it.
    pub is_below_minimum: bool,
    pub is_owed: bool,
    /// What the request's own washes will bring after a fence, and after jobs that it still waits for.
    pub unfenced: usize,
    pub posted: usize,
    /// Whether other threads are already washing as much as should be at once.
    pub is_crowded: bool,
    pub is_index_oversized: bool,
    pub has_sparse_slabs: bool,
    pub coming: Coming,
}

/// How far one request has gone.
#[derive(Debug)]
pub struct Retry {
    pub caller: Caller,
    pub goal: Goal,
    /// How many jobs are running further up this thread's stack: its tenant's, or for a cut anyone's.
    pub depth: usize,
    washes: u32,
    /// The shares of their blocks that those freed, summed.
    freed: f32,
    /// How often it has turned to its own entries.
    replacements: u32,
    /// By [`Wait`].
    waited: [Duration; 3],
    /// What notifiers have freed for it.
    regained: usize,
    /// Since the last wash.
    looks: u32,
    rechecks: u32,
    drains: u32,
    needs_collecting: bool,
    has_shrunk_index: bool,
    is_thrifty: bool,
}

impl Retry {
    pub fn new(caller: Caller, goal: Goal) -> Self {
        Self {
            caller,
            goal,
            depth: 0,
            washes: 0,
            freed: 0.0,
            replacements: 0,
            waited: [Duration::ZERO; 3],
            regained: 0,
            looks: 0,
            rechecks: 0,
            drains: 0,
            needs_collecting: true,
            has_shrunk_index: false,
            is_thrifty: false,
        }
    }

    /// The steps to try in this round, in order.
    pub fn steps(&self, short: &Shortage) -> impl Iterator<Item = Step> + use<> {
        let (is_write, persists) = (self.goal == Goal::Write, self.goal != Goal::Prepare);
        let borrows = short.is_pools && short.may_borrow;
        let is_owed = borrows && short.is_owed;
        let (fences, awaits_jobs) = (short.unfenced > 0, short.posted > 0 && self.waits());
        let waits = |wait, is_coming| is_coming && self.may_wait(wait);
        let [peers, own_code, neighbours] = [
            waits(Wait::Peers, short.coming.peers),
            waits(Wait::OwnCode, short.coming.own_code),
            waits(Wait::Neighbours, short.coming.neighbours),
        ];
        // One that cannot wait for what is on its way leaves the rest to whoever needs it.
        let is_enough = short.posted >= short.deficit || short.is_crowded && !persists;
        let washes = !is_enough && !self.is_hopeless(self.washes);
        // Washes of others that were in vain do not keep a writer from its own entries.
        let replaces = !is_enough && is_write && !self.is_hopeless(self.replacements)
            || washes && !short.is_pools;
        let shrinks_first = !self.has_shrunk_index || !is_write || self.is_thrifty;
        let looks = |most| self.looks < most && self.waits();
        [
            // What costs no entry.
            (Step::Collect, self.needs_collecting),
            (Step::ShrinkIndex, short.is_index_oversized && shrinks_first),
            (Step::DrainSlabs, short.has_sparse_slabs && self.drains < self.most_drains()),
            (Step::Fence, fences && short.unfenced + short.posted >= short.deficit),
            (Step::AwaitJobs, awaits_jobs && is_enough),
            (
                Step::Await(Wait::Peers),
                waits(Wait::Peers, short.is_crowded && is_write && self.gives_way()),
            ),
            (Step::Compact, washes && self.may_compact()),
            // What is lent.
            (Step::Evict(Tier::Surplus), washes && borrows),
            (Step::Fence, fences && borrows),
            (Step::AwaitJobs, awaits_jobs && borrows),
            // What the tenant is owed.
            (Step::WriteOff, is_write && borrows && short.is_below_minimum),
            (Step::Await(Wait::Peers), is_owed && peers),
            (Step::Await(Wait::Neighbours), is_owed && neighbours),
            (Step::Evict(Tier::Straddler), washes && is_owed && persists),
            (Step::LookAgain, is_owed && is_write && looks(LOOKS / 2)),
            // What it has itself.
            (Step::Evict(Tier::Own), replaces),
            (Step::Fence, fences),
            (Step::AwaitJobs, awaits_jobs),
            (Step::Await(Wait::Peers), peers),
            (Step::Evict(Tier::Floor), replaces && persists),
            // The last resorts.
            (Step::ShrinkIndex, short.is_index_oversized),
            (Step::Recheck, persists && (!is_write || self.rechecks < MOST_RECHECKS)),
            (Step::Settle, is_write && !self.is_thrifty),
            (Step::Await(Wait::OwnCode), own_code),
            (Step::Await(Wait::Neighbours), neighbours),
            (Step::LookAgain, looks(LOOKS)),
        ]
        .into_iter()
        .filter_map(|(step, applies)| applies.then_some(step))
    }

    /// Notes that it is about to try `step`.
    pub fn begin(&mut self, step: Step) {
        match step {
            Step::Collect => self.needs_collecting = false,
            Step::ShrinkIndex => self.has_shrunk_index = true,
            Step::Evict(Tier::Own) => self.replacements += 1,
            Step::Recheck => self.rechecks += 1,
            Step::DrainSlabs => self.drains += 1,
            Step::Settle => self.is_thrifty = true,
            Step::LookAgain => self.looks += 1,
            _ => {}
        }
    }

    /// Notes a wash that kept this share of its block.
    pub fn note_wash(&mut self, kept: f32) {
        (self.washes, self.freed) = (self.washes + 1, self.freed + 1.0 - kept);
        (self.looks, self.rechecks, self.drains) = (0, 0, 0);
        self.is_thrifty |= self.washes >= MOST_WASHES;
        // A cut waits for others' last washes, however long it has taken.
        if self.goal == Goal::Cut {
            self.waited[Wait::Peers as usize] = Duration::ZERO;
        }
    }

    pub fn note_wait(&mut self, wait: Wait, time: Duration) {
        self.waited[wait as usize] += time;
        self.needs_collecting |= wait != Wait::Peers || self.goal == Goal::Cut;
    }

    pub fn note_regained(&mut self, bytes: usize) {
        self.regained += bytes;
    }

    /// The steps of a drain that it takes before each wash. A writer leaves most to the others.
    fn most_drains(&self) -> u32 {
        if self.goal == Goal::Write && !self.is_thrifty { 2 } else { MOST_VAIN_WASHES }
    }

    fn waits(&self) -> bool {
        self.caller != Caller::Background
    }

    /// How much longer it can wait for jobs of this kind, asleep or as a future.
    pub fn patience(&self, wait: Wait) -> Duration {
        let all = match wait {
            // The job that it would wait for may be the one that has called it.
            Wait::OwnCode if self.depth > 0 => Duration::ZERO,
            Wait::Peers | Wait::OwnCode => LONG_PATIENCE,
            Wait::Neighbours => PATIENCE + PATIENCE_PER_MIB * (self.regained >> 20) as u32,
        };
        all.saturating_sub(self.waited[wait as usize])
    }

    pub fn may_wait(&self, wait: Wait) -> bool {
        self.waits() && !self.patience(wait).is_zero()
    }

    /// How long a task waits before it looks again, which is longer the longer it has waited.
    pub fn slice(&self, wait: Wait, least: Duration) -> Duration {
        (self.waited[wait as usize] / 4).clamp(least, PATIENCE).min(self.patience(wait))
    }

    /// Whether it waits for others' washes before it starts one beside them. A writer does so only for a
    /// moment, since their threads may have lost their cores.
    pub fn gives_way(&self) -> bool {
        let has_time = self.goal != Goal::Write || self.waited[Wait::Peers as usize] < PATIENCE;
        self.caller != Caller::Task && has_time
    }

    /// Whether it runs the listeners and destructors of a tenant, which is its own or not.
    pub fn runs_code(&self, is_own: bool) -> bool {
        self.caller == Caller::Operator || self.caller == Caller::Writer && is_own
    }

    /// Whether washing a tenant that has listeners or destructors would bring it room in time. A
    /// listener's insert may call others in turn, but theirs may not.
    pub fn takes_code(&self, is_own: bool, is_backlogged: bool) -> bool {
        let wait = if is_own { Wait::OwnCode } else { Wait::Neighbours };
        self.depth < 2
            && (self.runs_code(is_own) || !is_backlogged && !self.patience(wait).is_zero())
    }

    /// Whether a small block is better than more washing.
    pub fn is_thrifty(&self) -> bool {
        self.is_thrifty
    }

    /// Whether a writer has time left for maintenance before it asks for room.
    pub fn may_tidy(&self) -> bool {
        self.depth == 0 && self.washes < MOST_WASHES / 2
    }

    /// Writers may take the room as fast as the background makes it, and then wash for themselves.
    /// And no request goes on for ever without gain.
    fn is_hopeless(&self, washes: u32) -> bool {
        self.goal == Goal::Prepare && washes >= MOST_PREPARING_WASHES || self.is_in_vain(washes)
    }

    fn is_in_vain(&self, washes: u32) -> bool {
        washes.saturating_sub(MOST_VAIN_WASHES) as f32 * LEAST_MEAN_YIELD > self.freed
    }

    /// Whether there is time for a wash that takes only dead entries, and so may free little. Two of
    /// a writer's washes are kept for evicting, and compacting in vain ends sooner than evicting.
    fn may_compact(&self) -> bool {
        let is_last =
            self.goal == Goal::Write && (MOST_WASHES - 2..MOST_WASHES).contains(&self.washes);
        !(is_last && self.freed < 1.0 || self.is_in_vain(4 * self.washes))
    }

    /// The plan for the next block. `threshold` says what to rescue so that a share of it is freed, and
    /// a writer's shares add up to a whole block.
    pub fn plan(&self, is_pinned: bool, threshold: impl FnOnce(f32) -> f32) -> Plan {
        let left = MOST_WASHES.saturating_sub(self.washes).max(1) as f32;
        let owed = if self.goal == Goal::Write { (1.25 - self.freed) / left } else { 0.0 };
        let least_yield = owed.max(if is_pinned { LEAST_PINNED_YIELD } else { LEAST_YIELD });
        let must_free = is_pinned || self.goal == Goal::Cut || self.washes >= MOST_WASHES / 2;
        Plan::Evict { threshold: threshold(least_yield), must_free }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL_COMING: Coming = Coming { peers: true, own_code: true, neighbours: true };

    fn in_pool() -> Shortage {
        Shortage { deficit: 100, is_pools: true, may_borrow: true, ..Shortage::default() }
    }

    fn owed() -> Shortage {
        Shortage { is_below_minimum: true, is_owed: true, coming: ALL_COMING, ..in_pool() }
    }

    fn tiers(retry: &Retry, short: Shortage) -> Vec<Tier> {
        let tier = |step| if let Step::Evict(tier) = step { Some(tier) } else { None };
        retry.steps(&short).filter_map(tier).collect()
    }

    #[test]
    fn a_writer_replaces_its_own_entries_only_after_all_that_it_may_take_from_others() {
        let writer = Retry::new(Caller::Writer, Goal::Write);
        assert_eq!(
            tiers(&writer, owed()),
            [Tier::Surplus, Tier::Straddler, Tier::Own, Tier::Floor]
        );
        assert_eq!(tiers(&writer, in_pool()), [Tier::Surplus, Tier::Own, Tier::Floor]);
        for short in
            [Shortage { may_borrow: false, ..owed() }, Shortage { is_pools: false, ..owed() }]
        {
            assert_eq!(tiers(&writer, short), [Tier::Own, Tier::Floor]);
            assert!(writer.steps(&short).all(|step| step != Step::WriteOff));
        }
    }

    #[test]
    fn room_is_got_ready_only_out_of_what_is_lent() {
        let background = Retry::new(Caller::Background, Goal::Prepare);
        let steps = Vec::from_iter(background.steps(&owed()));
        assert_eq!(steps, [Step::Collect, Step::Compact, Step::Evict(Tier::Surplus)]);
    }

    #[test]
    fn after_ten_milliseconds_no_step_waits_for_a_neighbour() {
        let mut writer = Retry::new(Caller::Writer, Goal::Write);
        let waits =
            |retry: &Retry| retry.steps(&owed()).any(|it| it == Step::Await(Wait::Neighbours));
        writer.note_wait(Wait::Neighbours, Duration::from_millis(9));
        writer.note_wash(0.0);
        assert!(waits(&writer) && writer.takes_code(false, false));
        writer.note_wait(Wait::Neighbours, Duration::from_millis(1));
        assert!(
            !waits(&writer) && !writer.takes_code(false, false) && writer.takes_code(true, true)
        );
    }

    #[test]
    fn a_task_waits_as_a_writer_does_but_runs_no_job() {
        let [task, writer] = [Caller::Task, Caller::Writer].map(|it| Retry::new(it, Goal::Write));
        assert!(task.steps(&owed()).eq(writer.steps(&owed())) && !task.runs_code(true));
    }

    #[test]
    fn washing_others_in_vain_leaves_a_writer_its_own_entries() {
        let mut writer = Retry::new(Caller::Writer, Goal::Write);
        (0..=MOST_VAIN_WASHES).for_each(|_| writer.note_wash(1.0));
        assert_eq!(tiers(&writer, in_pool()), [Tier::Own, Tier::Floor]);
        (0..=MOST_VAIN_WASHES).for_each(|_| writer.begin(Step::Evict(Tier::Own)));
        assert_eq!(tiers(&writer, in_pool()), []);
    }

    #[test]
    fn nothing_more_is_washed_while_enough_is_on_its_way() {
        let writer = Retry::new(Caller::Writer, Goal::Write);
        assert_eq!(tiers(&writer, Shortage { posted: 100, ..owed() }), []);
        let short = Shortage { unfenced: 60, posted: 40, ..owed() };
        assert_eq!(writer.steps(&short).nth(1), Some(Step::Fence));
    }
}
