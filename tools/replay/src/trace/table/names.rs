//! The names that columns usually have, as [`simplified`] spells them.

use super::Role;
use crate::trace::hints::{Column, Hints};

pub const KEYS: &str = "key keys cachekey anonymizedkey keyid objid objectid";

/// These name a whole object, and so can be a key by themselves.
pub const OBJECTS: &str = "obj object item itemid url uri path hash";

/// Positions that count bytes.
pub const OFFSETS: &str = "offset iooffset fileoffset byteoffset offsetbytes blockoffset";

/// Positions in some other unit.
pub const PLACES: &str = "lbn lba block blockid blocknumber blockno blocknum page pageid \
                          pagenumber pageno sector address";

/// What a position lies in.
pub const CONTAINERS: &str = "file fileid filename filepath filenumber fileno fd inode sst sstid \
                              sstable sstfdnumber segment segmentid table tableid relation \
                              tablespace spaceid volume volumeid vol volid device deviceid dev \
                              disk diskid disknumber lun asu bucket";

/// A bare `id` often numbers the rows, so it is the last resort for a key.
pub const ID: &str = "id";

/// Sizes that have the key in them already.
pub const WHOLE_SIZES: &str = "entrysize totalsize";

pub fn usual(role: Role) -> &'static str {
    match role {
        Role::Size => {
            "size sizebytes sizeinbytes bytes length len objsize objectsize valuesize valsize \
             itemsize entrysize blocksize iosize requestsize contentlength"
        }
        Role::KeySize => "keysize keylen keylength keybytes",
        Role::RangeStart => "rangestart",
        Role::RangeEnd => "rangeend",
        Role::Op => {
            "op operation opcode optype opname operationtype iotype cmd command method verb rw \
             readwrite iswrite isread"
        }
        Role::NoInsert => "noinsert",
        Role::Count => "opcount count repeat repeats repeatcount requestcount",
        Role::Ttl => {
            "ttl ttls ttlsec ttlsecs ttlseconds ttlms ttlmillis ttlus timetolive timetolives \
             timetoliveseconds timetolivems"
        }
        Role::Time => {
            "time timestamp ts optime datetime times timesec timeseconds timems timeus timens \
             timestamps timestampms timestampus timestampns tsms tsus tsns"
        }
        Role::Tenant => "tenant tenantid tenantname",
        Role::Key | Role::Offset | Role::Response | Role::ResponseHeader => "",
    }
}

pub fn is_among(name: &str, names: &str) -> bool {
    names.split_whitespace().any(|usual| usual == name)
}

/// Whether a field is a name that the key's column usually has, or one that the user gave.
pub fn names_the_key(field: &[u8], hints: &Hints) -> bool {
    let name = simplified(field);
    let is_given = |column: &Column| match column {
        Column::Name(given) => simplified(given.as_bytes()) == name,
        Column::Index(_) => false,
    };
    hints.key_column.iter().chain(&hints.offset_column).any(is_given)
        || [KEYS, OBJECTS, OFFSETS, PLACES, ID].iter().any(|names| is_among(&name, names))
}

/// Makes `Object ID`, `object_id` and `# objectId` the same name.
pub fn simplified(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}
