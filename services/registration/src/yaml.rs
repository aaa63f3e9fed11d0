//! YAML 1.1, with the meaning that PyYAML's `safe_load` gives it.

use std::{
    collections::{HashMap, HashSet},
    sync::LazyLock,
};

use fancy_regex::Regex;
use libyaml_safer::{Event, EventData, Parser, ScalarStyle, Scanner};

/// Beyond what Python's own stack allows.
const MAX_DEPTH: usize = 1000;

/// What a scalar's tag or spelling makes it.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Null,
    Bool,
    Number,
    Merge,
    Other,
}

enum Node {
    Scalar {
        text: String,
        kind: Kind,
        is_plain: bool,
    },
    List(Vec<usize>),
    /// Keys and values in turn.
    Mapping(Vec<usize>),
}

/// An alias is its anchor's index, so no file grows as it is read.
#[derive(Default)]
pub struct Document {
    nodes: Vec<Node>,
    anchors: HashMap<String, usize>,
    unfinished: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    nodes: &'a [Node],
    index: usize,
}

impl Document {
    /// An error names a place, and quotes nothing.
    pub fn parse(yaml: &str) -> Result<Self, String> {
        // The parser panics on some texts that lack a last line end.
        let is_padded = !yaml.ends_with('\n');
        let yaml = with_tags_set_off(format!("{yaml}{}", if is_padded { "\n" } else { "" }));
        let padding_line = is_padded.then(|| yaml.matches('\n').count() as u64);
        let (mut document, mut parser) = (Self::default(), Parser::new());
        parser.set_input(yaml.as_bytes());
        loop {
            let event = parser.parse().map_err(|error| format!("it is not YAML: {error}"))?;
            let place = event.start_mark;
            if matches!(event.data, EventData::StreamEnd) {
                return Ok(document);
            }
            document.take(event, padding_line).map_err(|problem| format!("{place}: {problem}"))?;
        }
    }

    pub fn root(&self) -> Option<Value<'_>> {
        (!self.nodes.is_empty()).then_some(Value { nodes: &self.nodes, index: 0 })
    }

    fn take(&mut self, event: Event, padding_line: Option<u64>) -> Result<(), &'static str> {
        let ends_in_padding = Some(event.end_mark.line) == padding_line;
        match event.data {
            EventData::DocumentStart { .. } if !self.nodes.is_empty() => {
                return Err("a second document starts: remove the `---`");
            }
            EventData::Alias { anchor } => {
                let index = self.anchors.get(&anchor);
                self.attach(*index.ok_or("an alias has no anchor: quote text that starts with *")?);
            }
            EventData::Scalar { anchor, tag, mut value, style, .. } => {
                if ends_in_padding && value.ends_with('\n') {
                    value.pop();
                }
                let is_plain = style == ScalarStyle::Plain;
                let kind = Kind::of(&value, tag.as_deref(), is_plain);
                self.add(Node::Scalar { text: value, kind, is_plain }, anchor);
            }
            EventData::SequenceStart { anchor, .. } => self.add(Node::List(Vec::new()), anchor),
            EventData::MappingStart { anchor, .. } => self.add(Node::Mapping(Vec::new()), anchor),
            EventData::SequenceEnd | EventData::MappingEnd => _ = self.unfinished.pop(),
            _ => {}
        }
        if self.unfinished.len() > MAX_DEPTH { Err("it is nested too deeply") } else { Ok(()) }
    }

    fn add(&mut self, node: Node, anchor: Option<String>) {
        let index = self.nodes.len();
        self.attach(index);
        self.anchors.extend(anchor.map(|anchor| (anchor, index)));
        if !matches!(node, Node::Scalar { .. }) {
            self.unfinished.push(index);
        }
        self.nodes.push(node);
    }

    fn attach(&mut self, index: usize) {
        let parent = self.unfinished.last().map(|parent| &mut self.nodes[*parent]);
        if let Some(Node::List(items) | Node::Mapping(items)) = parent {
            items.push(index);
        }
    }
}

/// The parser panics on a tag that touches a comma, as in `[!!str, x]`. A mark that no tag may
/// hold tells such a comma from one in a string, and it then gets a space.
fn with_tags_set_off(yaml: String) -> String {
    let before_commas = |filler: &str| -> String {
        let word = |word: &str| match word.contains('!') {
            true => word
                .replace(',', &format!("{filler},"))
                .replace(&format!("!<tag:yaml.org{filler},"), "!<tag:yaml.org,"),
            false => word.to_owned(),
        };
        yaml.split_inclusive([' ', '\n']).map(word).collect()
    };
    let marked = before_commas("^");
    if marked == yaml {
        return yaml;
    }
    let mut scanner = Scanner::new();
    scanner.set_input(marked.as_bytes());
    if scanner.any(|token| token.is_err()) { before_commas(" ") } else { yaml }
}

impl Kind {
    fn of(text: &str, tag: Option<&str>, is_plain: bool) -> Self {
        match tag.map(|tag| tag.strip_prefix("tag:yaml.org,2002:").unwrap_or(tag)) {
            None if is_plain => Self::by_spelling(text),
            Some("!") => Self::by_spelling(text),
            None | Some("str") => Self::Text,
            Some("null") => Self::Null,
            Some("bool") => Self::Bool,
            Some("int" | "float") => Self::Number,
            Some("merge") => Self::Merge,
            Some(_) => Self::Other,
        }
    }

    fn by_spelling(text: &str) -> Self {
        static SPELLINGS: LazyLock<Vec<(Regex, Kind)>> = LazyLock::new(|| {
            let (digits, sixties) = ("[0-9][0-9_]*", "(:[0-5]?[0-9])");
            let exponent = "([eE][-+][0-9]+)?";
            let time = "([Tt]|[ \t]+)[0-9]{1,2}(:[0-9]{2}){2}(\\.[0-9]*)?";
            let zone = "([ \t]*(Z|[-+][0-9]{1,2}(:[0-9]{2})?))?";
            let spellings = [
                ("|~|[Nn]ull|NULL".to_owned(), Kind::Null),
                ("[Yy]es|YES|[Tt]rue|TRUE|[Oo]n|ON".to_owned(), Kind::Bool),
                ("[Nn]o|NO|[Ff]alse|FALSE|[Oo]ff|OFF".to_owned(), Kind::Bool),
                ("[-+]?0([0-7_]*|b[01_]+|x[0-9a-fA-F_]+)".to_owned(), Kind::Number),
                (format!("[-+]?[1-9][0-9_]*{sixties}*"), Kind::Number),
                (format!(r"([-+]?{digits}\.[0-9_]*|\.{digits}){exponent}"), Kind::Number),
                (format!(r"[-+]?{digits}{sixties}+\.[0-9_]*"), Kind::Number),
                (r"[-+]?\.([Ii]nf|INF)|\.(nan|NaN|NAN)".to_owned(), Kind::Number),
                ("<<".to_owned(), Kind::Merge),
                ("=|[0-9]{4}(-[0-9]{2}){2}".to_owned(), Kind::Other),
                (format!("[0-9]{{4}}(-[0-9]{{1,2}}){{2}}{time}{zone}"), Kind::Other),
            ];
            let whole = |(pattern, kind)| Some((Regex::new(&format!("^({pattern})$")).ok()?, kind));
            spellings.into_iter().filter_map(whole).collect()
        });
        let found = SPELLINGS.iter().find(|(regex, _)| regex.is_match(text).unwrap_or(false));
        found.map_or(Self::Text, |(_, kind)| *kind)
    }
}

impl<'a> Value<'a> {
    fn at(self, index: usize) -> Self {
        Self { index, ..self }
    }

    fn node(self) -> &'a Node {
        &self.nodes[self.index]
    }

    /// A scalar as it is written, whatever its kind.
    pub fn spelling(self) -> Option<&'a str> {
        if let Node::Scalar { text, .. } = self.node() { Some(text) } else { None }
    }

    pub fn is(self, wanted: Kind) -> bool {
        matches!(self.node(), Node::Scalar { kind, .. } if *kind == wanted)
    }

    pub fn is_mapping(self) -> bool {
        matches!(self.node(), Node::Mapping(_))
    }

    pub fn items(self) -> Option<Vec<Self>> {
        let Node::List(items) = self.node() else { return None };
        Some(items.iter().map(|index| self.at(*index)).collect())
    }

    /// A boolean, or a bare `true` or `false` under a tag of any kind.
    pub fn boolean(self) -> Option<bool> {
        let Node::Scalar { text, kind, is_plain } = self.node() else { return None };
        match (text.to_lowercase().as_str(), *kind == Kind::Bool, *is_plain && *kind != Kind::Text)
        {
            ("yes" | "on" | "true", true, _) | ("true", _, true) => Some(true),
            ("no" | "off" | "false", true, _) | ("false", _, true) => Some(false),
            _ => None,
        }
    }

    /// What Python's `if` makes of it.
    pub fn is_truthy(self) -> bool {
        match self.node() {
            Node::List(items) | Node::Mapping(items) => !items.is_empty(),
            Node::Scalar { kind: Kind::Null, .. } => false,
            Node::Scalar { kind: Kind::Bool, .. } => self.boolean() == Some(true),
            Node::Scalar { kind: Kind::Number, text, .. } => {
                let digits = text.split(|c| !text.contains('x') && matches!(c, 'e' | 'E')).next();
                let digits = digits.unwrap_or_default().trim_start_matches(['-', '+']);
                let digits = ["0x", "0b"]
                    .iter()
                    .find_map(|base| digits.strip_prefix(base))
                    .unwrap_or(digits);
                digits.contains(|c| !"0_.:".contains(c))
            }
            Node::Scalar { text, .. } => !text.is_empty(),
        }
    }

    /// The last value under this key. Failing that, the mappings of the last `<<` are asked in turn.
    pub fn get(self, name: &str) -> Option<Self> {
        let (mut waiting, mut seen) = (vec![self], HashSet::new());
        while let Some(next) = waiting.pop() {
            if !seen.insert(next.index) {
                continue;
            }
            waiting.extend(next.items().into_iter().flatten().rev());
            let Node::Mapping(items) = next.node() else { continue };
            let mut pairs =
                items.as_chunks().0.iter().map(|[key, it]| (self.at(*key), self.at(*it)));
            if let Some((_, own)) = pairs.clone().rfind(|(key, _)| key.spelling() == Some(name)) {
                return Some(own);
            }
            waiting.extend(pairs.rfind(|(key, _)| key.is(Kind::Merge)).map(|(_, value)| value));
        }
        None
    }
}
