//! Postgres's rules for names, errors, transactions and Sync. Statements are told apart by a
//! character: `!` must be held, `?` fails to parse, `/` fails to run, `{` begins and `}` commits.

use std::collections::BTreeMap;

use bytes::BytesMut;

use crate::wire::protocol::frame::{Frame, Reader, put};

type Names = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
pub struct Server {
    pub out: BytesMut,
    statements: Names,
    portals: Names,
    skipping: bool,
    in_block: bool,
    failed_block: bool,
}

impl Server {
    pub fn take(&mut self, frame: Frame<'_>) {
        if self.skipping && frame.tag() != b'S' {
            return;
        }
        self.skipping = self.answer(frame).is_none();
        if self.skipping {
            self.failed_block = self.in_block;
            put(&mut self.out, b'E', &[b"VERROR\0C42000\0Mno\0\0"]);
        }
        if matches!(frame.tag(), b'S' | b'Q') {
            self.skipping = false;
            if !self.in_block {
                self.portals.clear();
            }
            let status = b"ITE"[usize::from(self.in_block) + usize::from(self.failed_block)];
            put(&mut self.out, b'Z', &[&[status]]);
        }
    }

    /// `None` for an error.
    fn answer(&mut self, frame: Frame<'_>) -> Option<()> {
        let body = &mut frame.body();
        let reply = match frame.tag() {
            b'P' => {
                let (name, text) = (name(body)?, body.cstr().ok()?);
                if name.is_empty() {
                    self.statements.remove(&name);
                }
                (!text.contains(&b'?')).then_some(())?;
                define(&mut self.statements, name, text)?;
                b'1'
            }
            b'B' => {
                let (portal, text) = (name(body)?, self.statements.get(&name(body)?)?);
                assert!(!text.contains(&b'!'), "a held statement was bound");
                define(&mut self.portals, portal, text)?;
                b'2'
            }
            b'C' => {
                self.names(body)?.remove(&name(body)?);
                b'3'
            }
            b'D' => self.names(body)?.get(&name(body)?).map(|_| b'n')?,
            b'E' => self.run(&self.portals.get(&name(body)?)?.clone())?,
            b'Q' => {
                self.statements.remove(&b""[..]);
                self.portals.remove(&b""[..]);
                self.run(body.cstr().ok()?)?
            }
            b'S' | b'H' | b'X' => return Some(()),
            tag => panic!("a message of type {tag} was forwarded unasked"),
        };
        put(&mut self.out, reply, &[]);
        Some(())
    }

    fn names(&mut self, body: &mut Reader<'_>) -> Option<&mut Names> {
        match body.u8().ok()? {
            b'S' => Some(&mut self.statements),
            b'P' => Some(&mut self.portals),
            _ => None,
        }
    }

    fn run(&mut self, text: &[u8]) -> Option<u8> {
        assert!(!text.contains(&b'!'), "a held statement was run");
        match text {
            b"}" => {
                (self.in_block, self.failed_block) = (false, false);
                self.portals.clear();
            }
            _ if self.failed_block || text.contains(&b'/') => return None,
            b"{" => self.in_block = true,
            _ => put(&mut self.out, b'D', &[text]),
        }
        Some(b'C')
    }
}

fn name(body: &mut Reader<'_>) -> Option<Vec<u8>> {
    Some(body.cstr().ok()?.iter().copied().take(63).collect())
}

fn define(names: &mut Names, name: Vec<u8>, text: &[u8]) -> Option<()> {
    (name.is_empty() || !names.contains_key(&name)).then(|| drop(names.insert(name, text.into())))
}
