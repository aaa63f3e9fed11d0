//! prost's codec, with a bound on what a message may decode into.

use std::marker::PhantomData;

use prost::{
    Message,
    bytes::Buf,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use tonic::{
    Status,
    codec::{Codec, DecodeBuf, Decoder},
};
use tonic_prost::ProstEncoder;

/// An empty element of a list takes two bytes on the wire, and up to a hundred in memory.
const MAX_FIELDS: usize = 1 << 20;

pub struct BoundedCodec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for BoundedCodec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> Codec for BoundedCodec<T, U> {
    type Decode = U;
    type Decoder = Self;
    type Encode = T;
    type Encoder = ProstEncoder<T>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl<T, U: Message + Default> Decoder for BoundedCodec<T, U> {
    type Error = Status;
    type Item = U;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        if buffer.remaining() > MAX_FIELDS && fields(buffer.chunk(), true) > MAX_FIELDS {
            return Err(Status::out_of_range(format!("The message has over {MAX_FIELDS} fields")));
        }
        U::decode(buffer).map(Some).map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

/// Counts up to the limit, or the first malformed field. If `descend`, also those one level down,
/// where a bulk upload has its keys.
pub fn fields(mut message: &[u8], descend: bool) -> usize {
    let mut count = 0;
    while count <= MAX_FIELDS
        && let Ok((tag, kind)) = decode_key(&mut message)
    {
        let mut value = message;
        if skip_field(kind, tag, &mut message, DecodeContext::default()).is_err() {
            break;
        }
        count += 1;
        if descend
            && kind == WireType::LengthDelimited
            && let Ok(length) = decode_varint(&mut value)
        {
            count += fields(value.get(..length as usize).unwrap_or_default(), false);
        }
    }
    count
}
