//! What follows a backslash or an opening bracket.

use super::{Parsed, Piece, Reader, Shape, set, set::Member};

impl Reader<'_> {
    pub(super) fn escape(&mut self) -> Parsed<Piece> {
        let word = set::class('w', self.flags);
        let is_octal =
            self.rest.bytes().take(3).filter(|it| matches!(it, b'0'..=b'7')).count() == 3;
        let anchor = if self.eat("A") {
            r"\A".into()
        } else if self.eat("Z") {
            r"\z".into()
        } else if self.eat("b") {
            format!("(?:(?<={word})(?!{word})|(?<!{word})(?={word}))")
        } else if self.eat("B") {
            format!("(?:(?<={word})(?={word})|(?<!{word})(?!{word}))")
        } else if !is_octal && self.rest.starts_with(|c| matches!(c, '1'..='9')) {
            let number = self.digits(10, 2);
            return self.reference(number);
        } else {
            let member = self.escaped_member()?;
            return Ok(self.one_of(&[member], false));
        };
        Ok(Piece::new(anchor, Shape::Anchor))
    }

    pub(super) fn set(&mut self) -> Parsed<Piece> {
        let (is_negated, mut members) = (self.eat("^"), Vec::new());
        while members.is_empty() || !self.eat("]") {
            let first = self.member()?;
            if self.rest.starts_with("-]") || !self.eat("-") {
                members.push(first);
                continue;
            }
            match (first, self.member()?) {
                (Member::Range(first, _), Member::Range(last, _)) if first <= last => {
                    members.push(Member::Range(first, last));
                }
                _ => return Err("a range in brackets is backwards, or ends in a class"),
            }
        }
        Ok(self.one_of(&members, is_negated))
    }

    pub(super) fn one_of(&self, members: &[Member], is_negated: bool) -> Piece {
        Piece {
            example: set::example(members, is_negated).into_iter().collect(),
            ..Piece::new(set::written(members, is_negated, self.flags), Shape::Atom)
        }
    }

    fn member(&mut self) -> Parsed<Member> {
        match self.next().ok_or("a [ is never closed")? {
            '\\' => self.escaped_member(),
            literal => Ok(Member::of(literal)),
        }
    }

    fn escaped_member(&mut self) -> Parsed<Member> {
        if let Ok(code) = u32::from_str_radix(self.digits(8, 3), 8) {
            return if code > 0o377 {
                Err("an octal escape is too large")
            } else {
                Ok(Member::of(code))
            };
        }
        Ok(match self.next().ok_or("it ends in a backslash")? {
            letter @ ('d' | 'D' | 's' | 'S' | 'w' | 'W') => Member::Class(letter),
            'a' => Member::of('\x07'),
            'b' => Member::of('\x08'),
            'f' => Member::of('\x0c'),
            'n' => Member::of('\n'),
            'r' => Member::of('\r'),
            't' => Member::of('\t'),
            'v' => Member::of('\x0b'),
            'x' => self.hexadecimal(2)?,
            'u' => self.hexadecimal(4)?,
            'U' => self.hexadecimal(8)?,
            'N' => return Err(r"keywell knows no names of characters: write \uXXXX for \N{…}"),
            other if other.is_ascii_alphanumeric() => {
                return Err("Python lacks one of its escapes");
            }
            literal => Member::of(literal),
        })
    }

    fn hexadecimal(&mut self, length: usize) -> Parsed<Member> {
        let digits = self.digits(16, length);
        let code = u32::from_str_radix(digits, 16).ok();
        let code = code.filter(|code| digits.len() == length && *code <= char::MAX.into());
        code.map(Member::of).ok_or("a hexadecimal escape is incomplete or too large")
    }
}
