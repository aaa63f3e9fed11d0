//! The form of what replicas send each other. Both ends are of one release, or don't talk.

use bytes::Bytes;
use keywell_domain::{
    Change, DeviceRef, FormatError, HeadBytes, Listing, Reader, Version, put_bytes, put_varint,
};

use super::{
    Bodies,
    record::{Known, Record, Want},
};
use crate::{Outcome, StoreError, Totals, Write};

type Taken<T> = Result<T, FormatError>;
const DAMAGED: FormatError = FormatError::Damaged("a replica's message");

pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(reader: &mut Reader<'_>) -> Taken<Self>;
}

macro_rules! wire_values {
    ($($type:ty: |$value:ident, $out:ident| $put:expr, |$reader:ident| $take:expr;)*) => {$(
        impl Wire for $type {
            fn put(&self, $out: &mut Vec<u8>) {
                let $value = self;
                $put
            }

            fn take($reader: &mut Reader<'_>) -> Taken<Self> {
                Ok($take)
            }
        }
    )*};
}

/// A struct, as its fields in order.
macro_rules! wire_struct {
    ($type:ident { $($field:ident),* }) => {
        impl $crate::sharded::wire::Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(reader: &mut keywell_domain::Reader<'_>) -> Result<Self, keywell_domain::FormatError> {
                Ok(Self { $($field: $crate::sharded::wire::Wire::take(reader)?),* })
            }
        }
    };
}
pub(super) use wire_struct;

fn one_of<T: Copy, const N: usize>(reader: &mut Reader<'_>, all: [T; N]) -> Taken<T> {
    all.get(usize::from(reader.byte()?)).copied().ok_or(DAMAGED)
}

wire_values! {
    bool: |it, out| out.push((*it).into()), |reader| one_of(reader, [false, true])?;
    u32: |it, out| put_varint(out, (*it).into()), |reader| reader.number()?;
    u64: |it, out| put_varint(out, *it), |reader| reader.varint()?;
    usize: |it, out| put_varint(out, *it as u64), |reader| reader.number()?;
    String: |it, out| put_bytes(out, it.as_bytes()), |reader| reader.text()?.into();
    Bytes: |it, out| put_bytes(out, it), |reader| Bytes::copy_from_slice(reader.bytes()?);
    HeadBytes: |it, out| put_bytes(out, it), |reader| HeadBytes::from_slice(reader.bytes()?);
    Version: |it, out| out.extend(it.0), |reader| Version(*reader.array()?);
    DeviceRef: |it, out| put_bytes(out, it.as_str().as_bytes()), |reader| DeviceRef::from_bytes(reader.bytes()?)?;
    Totals: |it, out| put_bytes(out, &Vec::from(it.clone())), |reader| Totals::decode(reader.bytes()?)?;
    StoreError: |it, out| it.to_string().put(out), |reader| StoreError::new(reader.text()?);
    Bodies: |it, out| it.iter().for_each(|body| body.put(out)),
        |reader| [Wire::take(reader)?, Wire::take(reader)?, Wire::take(reader)?];
    Listing: |it, out| out.push(*it as u8),
        |reader| one_of(reader, [Listing::Unchanged, Listing::Add, Listing::Remove])?;
    Want: |it, out| out.push(*it as u8),
        |reader| one_of(reader, [Want::Head, Want::Claim, Want::Record, Want::DeviceKeys, Want::All])?;
}

wire_struct!(Known { version, head, is_ours });
wire_struct!(Record { known, bodies, excerpt_at });
wire_struct!(Write { device, change });
wire_struct!(Change {
    expected,
    version,
    revision,
    head,
    tail,
    stock,
    device_keys,
    listing,
    is_news
});

impl Wire for Outcome {
    fn put(&self, out: &mut Vec<u8>) {
        let (tag, error) = match self {
            Self::Applied => (0, None),
            Self::Conflict => (1, None),
            Self::Unknown(error) => (2, Some(error)),
            Self::NotSent(error) => (3, Some(error)),
        };
        out.push(tag);
        error.into_iter().for_each(|error| error.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Taken<Self> {
        match reader.byte()? {
            0 => Ok(Self::Applied),
            1 => Ok(Self::Conflict),
            2 => Wire::take(reader).map(Self::Unknown),
            3 => Wire::take(reader).map(Self::NotSent),
            _ => Err(DAMAGED),
        }
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Taken<Self> {
        bool::take(reader)?.then(|| T::take(reader)).transpose()
    }
}

impl<T: Wire> Wire for Result<T, StoreError> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_ok().put(out);
        match self {
            Ok(value) => value.put(out),
            Err(error) => error.put(out),
        }
    }

    fn take(reader: &mut Reader<'_>) -> Taken<Self> {
        Ok(if bool::take(reader)? { Ok(T::take(reader)?) } else { Err(Wire::take(reader)?) })
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.len().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Taken<Self> {
        (0..usize::take(reader)?).map(|_| T::take(reader)).collect()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Taken<Self> {
        Ok((A::take(reader)?, B::take(reader)?))
    }
}
