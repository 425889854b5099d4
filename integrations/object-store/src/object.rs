//! One version of an object, and the record that it is cached as.

use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use bytes::{Buf, BufMut};
use chrono::{DateTime, Utc};
use object_store::path::Path;
use object_store::{Attribute, Attributes, GetResult, ObjectMeta};

use crate::file;
use crate::identity::Identity;

/// Changes with the layout of a record or of a part's key, since those outlive the process.
pub const FORMAT: u32 = 1;

/// In a record, in place of when an ambiguous identity was seen.
const UNIQUE: u64 = u64::MAX;

/// A record names each of these by its position, and user metadata by the position after them.
const STANDARD: [Attribute; 6] = [
    Attribute::ContentDisposition,
    Attribute::ContentEncoding,
    Attribute::ContentLanguage,
    Attribute::ContentType,
    Attribute::CacheControl,
    Attribute::StorageClass,
];

/// Names the parts that belong to one record. No two records have the same, so once a record is
/// gone no new read can reach its parts, even if the wrapped store repeats an ETag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Generation {
    /// Drawn at random each time that a store is made.
    pub run: u64,
    pub serial: u64,
}

/// What one response said about an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub generation: Generation,
    pub meta: ObjectMeta,
    pub attributes: Attributes,
    /// A file's change time.
    pub changed: Option<DateTime<Utc>>,
    pub identity: Identity,
    /// The last run in which the wrapped store has said all this.
    pub checked_in: u64,
}

impl Object {
    /// `None` if it cannot be cached: only a strong ETag shows that two responses are of the same
    /// bytes, and an attribute that is newer than this crate would be lost.
    pub fn to_record(&self) -> Option<Vec<u8>> {
        let ObjectMeta { location: _, last_modified, size, e_tag, version } = &self.meta;
        let mut record = Vec::new();
        let seen = match self.identity {
            Identity::Unique => UNIQUE,
            Identity::Ambiguous { seen } => {
                u64::try_from(seen.as_nanos()).unwrap_or(UNIQUE).min(UNIQUE - 1)
            }
        };
        for number in [self.generation.run, self.generation.serial, self.checked_in, seen, *size] {
            record.put_u64_le(number);
        }
        put_time(&mut record, *last_modified);
        record.put_u8(self.changed.is_some().into());
        self.changed.inspect(|changed| put_time(&mut record, *changed));
        put_text(&mut record, e_tag.as_deref().filter(|tag| !tag.starts_with("W/"))?)?;
        record.put_u8(version.is_some().into());
        put_text(&mut record, version.as_deref().unwrap_or_default())?;
        for (attribute, value) in &self.attributes {
            if let Attribute::Metadata(name) = attribute {
                record.put_u8(STANDARD.len() as u8);
                put_text(&mut record, name)?;
            } else {
                record.put_u8(STANDARD.iter().position(|known| known == attribute)? as u8);
            }
            put_text(&mut record, value)?;
        }
        Some(record)
    }

    pub fn from_record(path: &Path, mut record: &[u8]) -> Option<Self> {
        let [run, serial, checked_in, seen, size] = [(); 5].map(|()| record.try_get_u64_le().ok());
        let (generation, checked_in, size) =
            (Generation { run: run?, serial: serial? }, checked_in?, size?);
        let identity = match seen? {
            UNIQUE => Identity::Unique,
            nanos => Identity::Ambiguous { seen: Duration::from_nanos(nanos) },
        };
        let last_modified = take_time(&mut record)?;
        let changed =
            if record.try_get_u8().ok()? == 1 { Some(take_time(&mut record)?) } else { None };
        let e_tag = Some(take_text(&mut record)?);
        let version = (record.try_get_u8().ok()? == 1).then_some(take_text(&mut record)?);
        let mut attributes = Attributes::new();
        while let Ok(position) = record.try_get_u8() {
            let attribute = match STANDARD.get(usize::from(position)) {
                Some(standard) => standard.clone(),
                None => Attribute::Metadata(take_text(&mut record)?.into()),
            };
            attributes.insert(attribute, take_text(&mut record)?.into());
        }
        let meta = ObjectMeta { location: path.clone(), last_modified, size, e_tag, version };
        Some(Self { generation, meta, attributes, changed, identity, checked_in })
    }

    pub fn path(&self) -> &Path {
        &self.meta.location
    }

    /// Whether a later response says all the same. Attributes can change while the ETag, which is
    /// often a digest of the bytes, does not.
    pub fn is(&self, later: &GetResult) -> bool {
        self.has_bytes_of(later) && self.attributes == later.attributes
    }

    /// Whether a later response's bytes go with this version's.
    pub fn has_bytes_of(&self, later: &GetResult) -> bool {
        self.has_metadata(&later.meta) && self.changed == file::change_time(later)
    }

    pub fn has_metadata(&self, later: &ObjectMeta) -> bool {
        let ObjectMeta { location: _, last_modified, size, e_tag, version } = &self.meta;
        (e_tag, version, size, last_modified)
            == (&later.e_tag, &later.version, &later.size, &later.last_modified)
    }

    /// Whether the wrapped store can be asked if these bytes are still the object's.
    pub fn can_be_checked(&self) -> bool {
        self.identity == Identity::Unique
    }

    /// See [`Identity::has_settled`].
    pub fn has_settled(&self, now: Duration) -> bool {
        self.identity.has_settled(self.changed, now)
    }
}

fn put_time(record: &mut Vec<u8>, time: DateTime<Utc>) {
    record.put_i64_le(time.timestamp());
    record.put_u32_le(time.timestamp_subsec_nanos());
}

fn take_time(record: &mut &[u8]) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp(record.try_get_i64_le().ok()?, record.try_get_u32_le().ok()?)
}

fn put_text(record: &mut Vec<u8>, text: &str) -> Option<()> {
    record.put_u32_le(text.len().try_into().ok()?);
    record.put_slice(text.as_bytes());
    Some(())
}

fn take_text(record: &mut &[u8]) -> Option<String> {
    let len = record.try_get_u32_le().ok()?;
    str::from_utf8(record.split_off(..len as usize)?).ok().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(e_tag: Option<&str>, version: Option<&str>) -> Object {
        let meta = ObjectMeta {
            location: Path::from("a/b"),
            last_modified: DateTime::from_timestamp(-5, 123_456_789).unwrap(),
            size: u64::MAX,
            e_tag: e_tag.map(str::to_owned),
            version: version.map(str::to_owned),
        };
        let names = STANDARD.into_iter().chain([Attribute::Metadata("größe".into())]);
        let attributes = names.map(|name| (name.clone(), format!("{name:?}"))).collect();
        let (generation, identity) = (Generation { run: 7, serial: 8 }, Identity::Unique);
        Object { generation, meta, attributes, changed: None, identity, checked_in: 9 }
    }

    #[test]
    fn a_record_keeps_every_field() {
        for version in [None, Some(""), Some("v1")] {
            let object = object(Some("\"1\""), version);
            let identity = Identity::Ambiguous { seen: Duration::new(3, 4) };
            let file =
                Object { changed: DateTime::from_timestamp(5, 6), identity, ..object.clone() };
            for object in [object, file] {
                let record = object.to_record().unwrap();
                assert_eq!(Object::from_record(&object.meta.location, &record), Some(object));
            }
        }
    }

    #[test]
    fn an_object_without_a_strong_etag_has_no_record() {
        assert_eq!(object(None, Some("v1")).to_record(), None);
        assert_eq!(object(Some("W/\"1\""), None).to_record(), None);
    }
}
