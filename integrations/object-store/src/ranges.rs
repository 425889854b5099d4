//! Reads many ranges of a known object, holding only their bytes and one window.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::fault::Fault;
use crate::piece::{Part, within};
use crate::reader::{Evidence, Reader, Stage};

/// The bytes of one range, as far as they have come.
enum Output {
    /// It lies within one part, and so may point into the pool.
    Cut(Bytes),
    Joined(Vec<u8>),
}

/// The ranges may overlap and come in any order. None may be empty or end past the object.
pub async fn read(
    reader: &Arc<Reader>,
    ranges: &[Range<u64>],
) -> Result<(Vec<Bytes>, Evidence), Fault> {
    let covering = |slot: usize| reader.shared.parts.covering(&ranges[slot]);
    let mut slots: Vec<_> = (0..ranges.len()).collect();
    slots.sort_unstable_by_key(|&slot| ranges[slot].start);
    let batches = batches(reader, slots.iter().map(|&slot| covering(slot)).collect());

    let output = |slot| match covering(slot).count() {
        1 => Output::Cut(Bytes::new()),
        _ => Output::Joined(vec![0; (ranges[slot].end - ranges[slot].start) as usize]),
    };
    let mut outputs: Vec<_> = (0..ranges.len()).map(output).collect();
    let (mut ahead, mut begun) = (&slots[..], Vec::new());
    let (mut evidence, mut stage) = (Evidence::None, Stage::Start);
    for batch in batches {
        let count = ahead.partition_point(|&slot| covering(slot).start < batch.end);
        begun.extend(&ahead[..count]);
        ahead = &ahead[count..];
        // Each part of the batch, with each range that wants some of it.
        let mut uses = Vec::new();
        for &slot in &begun {
            let indices = covering(slot);
            let indices = indices.start.max(batch.start)..indices.end.min(batch.end);
            uses.extend(indices.map(|index| (index, slot)));
        }
        uses.sort_unstable();
        begun.retain(|&slot| covering(slot).end > batch.end);

        let mut indices: Vec<_> = uses.iter().map(|&(index, _)| index).collect();
        indices.dedup();
        let shown = reader.gather(indices.into_iter(), stage, |index, part| {
            let first = uses.partition_point(|&(other, _)| other < index);
            for &(_, slot) in uses[first..].iter().take_while(|&&(other, _)| other == index) {
                outputs[slot].fill(&ranges[slot], &reader.extent(index), &part);
            }
        });
        evidence = evidence.max(shown.await?);
        if evidence == Evidence::Current {
            stage = Stage::Underway;
        }
    }
    Ok((outputs.into_iter().map(Output::into_bytes).collect(), evidence))
}

/// Splits spans of part indices, sorted by their starts, into batches whose requests would come to
/// at most a window, gaps included, if nothing were cached.
fn batches(reader: &Reader, spans: Vec<Range<u64>>) -> Vec<Range<u64>> {
    let shared = &reader.shared;
    let (mut runs, mut next) = (Vec::<Range<u64>>::new(), 0);
    for span in spans {
        for extent in (span.start.max(next)..span.end).map(|index| reader.extent(index)) {
            match runs.last_mut() {
                Some(run) if shared.joins(run, &extent) => run.end = extent.end,
                _ => runs.push(extent),
            }
        }
        next = next.max(span.end);
    }
    let (mut batches, mut room) = (Vec::<Range<u64>>::new(), 0);
    for run in runs {
        let (indices, len) = (shared.parts.covering(&run), run.end - run.start);
        match batches.last_mut() {
            Some(batch) if len <= room => batch.end = indices.end,
            _ => {
                batches.push(indices);
                room = shared.window;
            }
        }
        room -= len;
    }
    batches
}

impl Output {
    fn fill(&mut self, range: &Range<u64>, extent: &Range<u64>, part: &Part<'_>) {
        let source = within(extent, range);
        match self {
            Self::Cut(bytes) => *bytes = part.cut(source).into_bytes(),
            Self::Joined(bytes) => bytes[within(range, extent)].copy_from_slice(&part[source]),
        }
    }

    fn into_bytes(self) -> Bytes {
        match self {
            Self::Cut(bytes) => bytes,
            Self::Joined(bytes) => bytes.into(),
        }
    }
}
