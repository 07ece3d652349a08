//! What is read from frames writes back to the same bytes, however they arrived.

use bytes::{BufMut, Bytes, BytesMut};

use crate::wire::protocol::frame::{self, Frame, Reader, Violation};

pub fn check(data: &[u8], pace: usize) {
    let (frames, violation) = split(data, usize::MAX);
    assert!(data.starts_with(&frames.concat()));
    for bytes in &frames {
        let (frame, mut again) = (Frame { bytes }, BytesMut::new());
        frame::put(&mut again, frame.tag(), &[frame.body().0]);
        assert_eq!(again, bytes);
        fields_write_back(frame);
        parameters_write_back(&Bytes::copy_from_slice(frame.body().0));
    }
    assert_eq!(split(data, pace), (frames, violation));
}

fn split(data: &[u8], pace: usize) -> (Vec<BytesMut>, Option<Violation>) {
    let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
    for chunk in data.chunks(pace) {
        buffer.extend_from_slice(chunk);
        loop {
            match frame::from_client(&buffer, &frame::Sizes::LARGEST)
                .map(|frame| frame.map(|frame| frame.bytes.len()))
            {
                Ok(Some(length)) => frames.push(buffer.split_to(length)),
                Ok(None) => break,
                Err(violation) => return (frames, Some(violation)),
            }
        }
    }
    // The framer waits only for what is within its limits.
    if let Some((_, length)) = frame::header(&buffer).unwrap() {
        assert!(buffer.len() < length && length <= frame::Sizes::LARGEST.data_bytes);
    }
    (frames, None)
}

fn fields_write_back(frame: Frame<'_>) {
    let mut again = BytesMut::new();
    frame::put_fields(&mut again, b'E', frame::fields(frame));
    let again = Frame { bytes: &again };
    assert_eq!(frame::header(again.bytes), Ok(Some((b'E', again.bytes.len()))));
    assert!(frame.body().0.starts_with(again.body().0.strip_suffix(&[0]).unwrap()));
    assert!(frame::fields(again).eq(frame::fields(frame)));
}

fn parameters_write_back(body: &Bytes) {
    let mut reader = Reader(body);
    let Ok(parameters) = reader.parameters(body, &[]) else { return };
    let formats = usize::from(u16::from_be_bytes([body[0], body[1]]));
    let mut again = body[..2 + 2 * formats].to_vec();
    again.put_u16(parameters.len().try_into().unwrap());
    for value in parameters.iter().map(|parameter| parameter.value.as_deref()) {
        again.put_i32(value.map_or(-1, |value| value.len().try_into().unwrap()));
        again.put_slice(value.unwrap_or_default());
    }
    again.put_slice(reader.0);
    assert_eq!(again, *body);
}
