//! Rewrites a pattern of Python's `re` in fancy-regex's syntax.
//!
//! The two give different meanings to the same text, so every character, class and anchor is
//! spelt out, and no flag is left to the engine.

mod escape;
mod group;
mod set;

use set::Member;

/// A user ID's limit.
const MAX_EXAMPLE_BYTES: usize = 255;

type Parsed<T> = Result<T, &'static str>;

/// The pieces of one alternative.
pub type Branch = Vec<Piece>;

pub struct Piece {
    /// In fancy-regex's syntax.
    pub text: String,
    /// A short text that it probably matches.
    pub example: String,
    shape: Shape,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Atom,
    Colon,
    Anchor,
    /// A group that takes no characters.
    Look,
    Repeated,
}

#[derive(Clone, Copy, Default)]
struct Flags {
    ignore_case: bool,
    multiline: bool,
    dot_all: bool,
    verbose: bool,
    ascii: bool,
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    flags: Flags,
    /// The name of each group so far, or an empty one.
    groups: Vec<&'a str>,
    depth: usize,
}

/// The alternatives of a pattern, or why it can't be read as Python's.
pub fn parse(pattern: &str) -> Parsed<Vec<Branch>> {
    let mut reader = Reader { rest: pattern, ..Reader::default() };
    let branches = reader.branches()?;
    if reader.rest.is_empty() { Ok(branches) } else { Err("a ) closes nothing") }
}

/// One pattern of these alternatives.
pub fn joined(branches: &[Branch]) -> String {
    let text = |branch: &Branch| branch.iter().map(|piece| piece.text.as_str()).collect::<String>();
    Vec::from_iter(branches.iter().map(text)).join("|")
}

impl Piece {
    fn new(text: impl Into<String>, shape: Shape) -> Self {
        Self { text: text.into(), shape, example: String::new() }
    }

    pub fn is_colon(&self) -> bool {
        self.shape == Shape::Colon
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    fn digits(&mut self, radix: u32, at_most: usize) -> &'a str {
        let length = self.rest.chars().take(at_most).take_while(|c| c.is_digit(radix)).count();
        let (digits, rest) = self.rest.split_at(length);
        self.rest = rest;
        digits
    }

    fn branches(&mut self) -> Parsed<Vec<Branch>> {
        let (mut branches, mut branch) = (Vec::new(), Branch::new());
        while !self.rest.is_empty() && !self.rest.starts_with(')') {
            if self.eat("|") {
                branches.push(std::mem::take(&mut branch));
            } else if let Some(bounds) = self.bounds() {
                let piece = self.repeated(branch.pop(), bounds)?;
                branch.push(piece);
            } else {
                let is_first = self.depth == 0 && branches.is_empty() && branch.is_empty();
                branch.extend(self.piece(is_first)?);
            }
        }
        branches.push(branch);
        Ok(branches)
    }

    /// `None` for what matches nothing and can't be repeated, such as a comment.
    fn piece(&mut self, is_first: bool) -> Parsed<Option<Piece>> {
        let Some(next) = self.next() else { return Ok(None) };
        let Flags { multiline, dot_all, verbose, .. } = self.flags;
        Ok(Some(match next {
            ' ' | '\t'..='\r' if verbose => return Ok(None),
            '#' if verbose => {
                self.rest = self.rest.split_once('\n').map_or("", |(_, rest)| rest);
                return Ok(None);
            }
            '(' => return self.group(is_first),
            '[' => self.set()?,
            '\\' => self.escape()?,
            '.' if dot_all => self.one_of(&[], true),
            '.' => self.one_of(&[Member::of('\n')], true),
            '^' if multiline => Piece::new("(?m:^)", Shape::Anchor),
            '^' => Piece::new(r"\A", Shape::Anchor),
            '$' if multiline => Piece::new("(?m:$)", Shape::Anchor),
            // The usual `$` needs no look-ahead, which would cost the fast engine.
            '$' if self.rest.is_empty() => Piece::new(r"\n?\z", Shape::Anchor),
            '$' => Piece::new(r"(?=\n?\z)", Shape::Anchor),
            ':' => Piece { shape: Shape::Colon, ..self.one_of(&[Member::of(':')], false) },
            literal => self.one_of(&[Member::of(literal)], false),
        }))
    }

    /// How often the last piece is repeated. A brace that starts no bounds is a literal.
    fn bounds(&mut self) -> Option<(usize, Option<usize>)> {
        let signs = [("*", (0, None)), ("+", (1, None)), ("?", (0, Some(1)))];
        if let Some((_, bounds)) = signs.into_iter().find(|(sign, _)| self.eat(sign)) {
            return Some(bounds);
        }
        let inside = self.rest.strip_prefix('{')?;
        let end = inside.find(|c: char| !c.is_ascii_digit() && c != ',').filter(|end| *end > 0)?;
        let (inside, rest) = (&inside[..end], inside[end..].strip_prefix('}')?);
        let (min, max) = inside.split_once(',').unwrap_or((inside, inside));
        let number = |text: &str| (!text.is_empty()).then(|| text.parse()).transpose().ok();
        let bounds = (number(min)?.unwrap_or(0), number(max)?);
        self.rest = rest;
        Some(bounds)
    }

    fn repeated(
        &mut self,
        piece: Option<Piece>,
        (min, max): (usize, Option<usize>),
    ) -> Parsed<Piece> {
        let piece = piece.filter(|piece| !matches!(piece.shape, Shape::Anchor | Shape::Repeated));
        let Piece { text, example, shape } =
            piece.ok_or("a *, +, ? or {…} has nothing to repeat")?;
        if max.is_some_and(|max| max < min) {
            return Err("the bounds in a {…} are backwards");
        }
        let manner = ["?", "+"].into_iter().find(|manner| self.eat(manner)).unwrap_or_default();
        let max = max.map(|max| max.to_string()).unwrap_or_default();
        let text = match (shape, min, manner) {
            // The engine refuses to repeat what takes no characters.
            (Shape::Look, 0, _) => format!("(?:{text}|)"),
            (Shape::Look, ..) => text,
            (_, _, "+") => format!("(?>{text}{{{min},{max}}})"),
            _ => format!("{text}{{{min},{max}}}{manner}"),
        };
        let mut example = example.repeat(min.min(MAX_EXAMPLE_BYTES));
        example.truncate(MAX_EXAMPLE_BYTES);
        Ok(Piece { text, example, shape: Shape::Repeated })
    }
}
