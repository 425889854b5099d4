//! One version of an object, and the record that it is cached as.

use bytes::{Buf, BufMut};
use chrono::DateTime;
use object_store::path::Path;
use object_store::{Attribute, Attributes, GetResult, ObjectMeta};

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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

/// What one response said about an object.
#[derive(Clone, Debug, PartialEq)]
pub struct Object {
    pub generation: Generation,
    pub meta: ObjectMeta,
    pub attributes: Attributes,
}

impl Object {
    /// `None` if it cannot be cached: only a strong ETag shows that two responses are of the same
    /// bytes, and an attribute that is newer than this crate would be lost.
    pub fn to_record(&self) -> Option<Vec<u8>> {
        let ObjectMeta { location: _, last_modified, size, e_tag, version } = &self.meta;
        let mut record = Vec::new();
        record.put_u64_le(self.generation.0);
        record.put_u64_le(*size);
        record.put_i64_le(last_modified.timestamp());
        record.put_u32_le(last_modified.timestamp_subsec_nanos());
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
        let generation = Generation(record.try_get_u64_le().ok()?);
        let size = record.try_get_u64_le().ok()?;
        let (seconds, nanos) = (record.try_get_i64_le().ok()?, record.try_get_u32_le().ok()?);
        let last_modified = DateTime::from_timestamp(seconds, nanos)?;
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
        Some(Self { generation, meta, attributes })
    }

    pub fn path(&self) -> &Path {
        &self.meta.location
    }

    /// Whether a later response says all the same. Attributes can change while the ETag, which is
    /// often a digest of the bytes, does not.
    pub fn is(&self, later: &GetResult) -> bool {
        self.has_bytes_of(&later.meta) && self.attributes == later.attributes
    }

    /// Whether a later response's bytes go with this version's.
    pub fn has_bytes_of(&self, later: &ObjectMeta) -> bool {
        let ObjectMeta { location: _, last_modified, size, e_tag, version } = &self.meta;
        (e_tag, version, size, last_modified)
            == (&later.e_tag, &later.version, &later.size, &later.last_modified)
    }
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
        Object { generation: Generation(7), meta, attributes }
    }

    #[test]
    fn a_record_keeps_every_field() {
        for version in [None, Some(""), Some("v1")] {
            let object = object(Some("\"1\""), version);
            let record = object.to_record().unwrap();
            assert_eq!(Object::from_record(&object.meta.location, &record), Some(object));
        }
    }

    #[test]
    fn an_object_without_a_strong_etag_has_no_record() {
        assert_eq!(object(None, Some("v1")).to_record(), None);
        assert_eq!(object(Some("W/\"1\""), None).to_record(), None);
    }
}
