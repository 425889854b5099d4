//! The journal's frames, each of which is checked and used by itself.
//!
//! ```text
//! checksum 8 | length 4 | items, the first of which selects a store | padding to a page
//! ```

use std::io;

use super::codec::{Fields, checksum, derive, put};
use super::device::{self, Device, PAGE};
use super::item::Item;
use super::manifest::Area;

const HEADER_BYTES: usize = 12;
/// A frame ends with the first item that takes it past this.
const FRAME_BYTES: usize = 44 << 10;
const LARGEST_FRAME: usize = 64 << 10;
/// What is read or written at once.
const WINDOW: usize = 256 << 10;
/// After its snapshot, a journal is taken to end with so many bytes that hold no frame.
const LONGEST_GAP: usize = 2 * LARGEST_FRAME;

/// Appends to a journal.
pub struct Writer {
    pub area: Area,
    /// The bytes that are on disk, and the frames after those, of which the last may be open.
    written: usize,
    frames: Vec<u8>,
    open_frame: Option<usize>,
    selection: Option<Item>,
}

impl Writer {
    pub fn new(area: Area) -> Self {
        Self { area, written: 0, frames: Vec::new(), open_frame: None, selection: None }
    }

    pub fn written(&self) -> usize {
        self.written
    }

    /// It is [`io::ErrorKind::FileTooLarge`] once the area is.
    pub fn push(&mut self, device: &dyn Device, item: &Item) -> io::Result<()> {
        if matches!(item, Item::Select { .. }) {
            self.selection = Some(item.clone());
        }
        let start = *self.open_frame.get_or_insert_with(|| {
            let start = self.frames.len();
            self.frames.resize(start + HEADER_BYTES, 0);
            self.selection
                .iter()
                .filter(|it| *it != item)
                .for_each(|it| it.encode(&mut self.frames));
            start
        });
        item.encode(&mut self.frames);
        if self.frames.len() - start >= FRAME_BYTES {
            self.end_frame();
        }
        if self.frames.len() >= WINDOW && self.open_frame.is_none() {
            self.flush(device)
        } else {
            Ok(())
        }
    }

    fn end_frame(&mut self) {
        let Some(start) = self.open_frame.take() else { return };
        let (items, mut header) = (&self.frames[start + HEADER_BYTES..], Vec::new());
        let seed = derive(self.area.salt, (self.written + start) as u64);
        put!(header, checksum(seed, items), items.len() as u32);
        self.frames[start..start + HEADER_BYTES].copy_from_slice(&header);
        self.frames.resize(self.frames.len().next_multiple_of(PAGE), 0);
    }

    pub fn flush(&mut self, device: &dyn Device) -> io::Result<()> {
        self.end_frame();
        let frames = std::mem::take(&mut self.frames);
        if self.written + frames.len() > self.area.runs.bytes() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut pages = device::pages(frames.len())?;
        pages.bytes_mut().copy_from_slice(&frames);
        self.area.runs.locate(self.written, frames.len()).write(device, pages.bytes())?;
        self.written += frames.len();
        Ok(())
    }
}

/// Shows `each` the items of every frame that is intact. Returns how many bytes are known not to be.
pub fn read(device: &dyn Device, area: &Area, mut each: impl FnMut(&[u8])) -> io::Result<usize> {
    let (end, snapshot) = (area.runs.bytes(), area.snapshot.try_into().unwrap_or(usize::MAX));
    let (mut window, mut window_range) = (device::pages(WINDOW + LARGEST_FRAME)?, 0..0);
    let (mut at, mut gap, mut damaged) = (0, 0, 0);
    while at < end && (at < snapshot || gap < LONGEST_GAP) {
        if (at + LARGEST_FRAME).min(end) > window_range.end {
            window_range = at..(at + window.bytes().len()).min(end);
            let bytes = &mut window.bytes_mut()[..window_range.len()];
            if area.runs.locate(at, bytes.len()).read(device, bytes).is_err() {
                bytes.fill(0);
                damaged += if at < snapshot { 0 } else { PAGE };
            }
        }
        let mut fields = Fields(&window.bytes()[at - window_range.start..window_range.len()]);
        let mut frame = || {
            let (sum, len) = (fields.u64()?, fields.u32()? as usize);
            let items = fields.bytes(len).filter(|_| (1..LARGEST_FRAME).contains(&len))?;
            (checksum(derive(area.salt, at as u64), items) == sum).then_some(items)
        };
        match frame() {
            Some(items) => {
                each(items);
                (at, gap) = (at + (HEADER_BYTES + items.len()).next_multiple_of(PAGE), 0);
            }
            None => {
                damaged += if at < snapshot { PAGE } else { 0 };
                (at, gap) = (at + PAGE, gap + PAGE);
            }
        }
    }
    Ok(damaged)
}
