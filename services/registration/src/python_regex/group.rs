//! What follows an opening parenthesis.

use super::{Parsed, Piece, Reader, Shape, joined};

const MAX_DEPTH: usize = 60;
const UNCLOSED: &str = "a ( is never closed";

impl<'a> Reader<'a> {
    /// `None` for a comment, or for the flags of the whole pattern.
    pub(super) fn group(&mut self, is_first: bool) -> Parsed<Option<Piece>> {
        let outer_flags = self.flags;
        let (opening, shape) = if !self.eat("?") {
            self.groups.push("");
            ("(".into(), Shape::Atom)
        } else if self.eat("P<") {
            let name = self.until('>')?;
            if name.is_empty() || self.groups.contains(&name) {
                return Err("a group's name is empty, or used twice");
            }
            self.groups.push(name);
            ("(".into(), Shape::Atom)
        } else if self.eat("P=") {
            let name = self.until(')')?;
            return self.reference(name).map(Some);
        } else if self.eat("#") {
            return self.until(')').map(|_| None);
        } else if let Some(look) = ["=", "!", "<=", "<!"].into_iter().find(|look| self.eat(look)) {
            (format!("(?{look}"), Shape::Look)
        } else if self.eat(">") {
            ("(?>".into(), Shape::Atom)
        } else if self.eat("(") {
            let name = self.until(')')?;
            let number = name.parse().or_else(|_| self.number_of(name))?;
            (format!("(?({number})"), Shape::Atom)
        } else if self.read_flags()? {
            ("(?:".into(), Shape::Atom)
        } else {
            return if is_first { Ok(None) } else { Err("flags such as (?i) must come first") };
        };
        let piece = self.body(&opening, shape);
        self.flags = outer_flags;
        piece.map(Some)
    }

    fn body(&mut self, opening: &str, shape: Shape) -> Parsed<Piece> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err("its groups are nested too deeply");
        }
        let branches = self.branches()?;
        self.depth -= 1;
        if !self.eat(")") {
            return Err(UNCLOSED);
        }
        let is_empty = |piece: &Piece| matches!(piece.shape, Shape::Anchor | Shape::Look);
        let shape = if branches.iter().flatten().all(is_empty) { Shape::Look } else { shape };
        let first = branches.iter().take(1).flatten().filter(|_| shape == Shape::Atom);
        let example = first.map(|piece| piece.example.as_str()).collect();
        Ok(Piece { text: format!("{opening}{})", joined(&branches)), shape, example })
    }

    /// Whether they are for a group that follows, and not for the whole pattern.
    fn read_flags(&mut self) -> Parsed<bool> {
        let mut is_on = true;
        loop {
            match self.next().ok_or(UNCLOSED)? {
                'i' => self.flags.ignore_case = is_on,
                'm' => self.flags.multiline = is_on,
                's' => self.flags.dot_all = is_on,
                'x' => self.flags.verbose = is_on,
                letter @ ('a' | 'u') if is_on => self.flags.ascii = letter == 'a',
                '-' if is_on => is_on = false,
                ':' => return Ok(true),
                ')' if is_on => return Ok(false),
                _ => {
                    return Err(
                        "Python lacks one of its (?…) forms; a name is written (?P<name>…)",
                    );
                }
            }
        }
    }

    /// What the group of this name or number has matched.
    pub(super) fn reference(&self, name: &str) -> Parsed<Piece> {
        let number = name.parse().or_else(|_| self.number_of(name))?;
        let flag = if self.flags.ignore_case { "i" } else { "" };
        Ok(Piece::new(format!(r"(?{flag}:\k<{number}>)"), Shape::Atom))
    }

    fn number_of(&self, name: &str) -> Parsed<usize> {
        let index = self.groups.iter().position(|it| !name.is_empty() && *it == name);
        index.map(|index| index + 1).ok_or("it refers to a group that it doesn't have")
    }

    fn until(&mut self, end: char) -> Parsed<&'a str> {
        let (before, after) = self.rest.split_once(end).ok_or(UNCLOSED)?;
        self.rest = after;
        Ok(before)
    }
}
