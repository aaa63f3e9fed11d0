//! A page's code blocks, which a test must take one by one, to the last.

use std::collections::VecDeque;

/// In what a page shows as printed, a line that stands for any number of lines.
const OMISSION: &str = "…";
const PROGRAMS: [&str; 6] = ["keywell ", "target/", "cargo ", "curl ", "scripts/", "kubectl "];

pub struct Page {
    /// Each one's language and text.
    blocks: VecDeque<(String, String)>,
}

/// An `sh` block, and the `text` block after it.
pub struct Step {
    pub command: String,
    shown: String,
}

impl Page {
    /// Puts the test's own names and addresses in the place of the page's.
    pub fn new(markdown: &str, replacements: &[(&str, &str)]) -> Self {
        let replace = |text: String, (old, new): &(&str, &str)| text.replace(old, new);
        let markdown = replacements.iter().fold(markdown.to_owned(), replace);
        let (mut lines, mut blocks) = (markdown.lines(), VecDeque::new());
        while let Some(line) = lines.next() {
            let Some((indent, language)) = line.split_once("```") else {
                assert_has_no_command(line);
                continue;
            };
            let body = lines.by_ref().take_while(|line| line.trim() != "```");
            let body = Vec::from_iter(body.map(|line| line.strip_prefix(indent).unwrap_or(line)));
            blocks.push_back((language.into(), body.join("\n")));
        }
        Self { blocks }
    }

    /// The next block, which must be in this language.
    #[track_caller]
    pub fn block(&mut self, language: &str) -> String {
        let (found, text) = self.blocks.pop_front().expect("the page has no more code blocks");
        assert_eq!(found, language, "the test doesn't expect this block:\n{text}");
        for address in text.split("://").skip(1) {
            assert!(address.starts_with("127.0.0.1:"), "an address was not replaced in:\n{text}");
        }
        text
    }

    #[track_caller]
    pub fn step(&mut self) -> Step {
        Step { command: self.block("sh"), shown: self.block("text") }
    }

    #[track_caller]
    pub fn finish(self) {
        assert!(self.blocks.is_empty(), "no test covers {:#?}", self.blocks);
    }
}

/// A command outside a fenced block would escape the tests.
fn assert_has_no_command(prose: &str) {
    let mut spans = prose.split('`').skip(1).step_by(2);
    let has_command = spans.any(|span| PROGRAMS.iter().any(|program| span.starts_with(program)));
    let is_block = prose.starts_with("    ") || prose.trim_start().starts_with("~~~");
    assert!(!has_command && !is_block, "put this into a fenced block, and test it: {prose}");
}

impl Step {
    pub fn shows(&self, printed: &str) -> bool {
        let lines = |text: &str| Vec::from_iter(text.lines().map(without_rates));
        fits(&lines(&self.shown), &lines(printed))
    }

    #[track_caller]
    pub fn assert_shows(&self, printed: &str) {
        let Self { command, shown } = self;
        assert!(self.shows(printed), "{command}\nprinted:\n{printed}\nThe page shows:\n{shown}");
    }
}

/// The rates before the semicolon in `keywell status` depend on the machine's speed.
fn without_rates(line: &str) -> String {
    match line.split_once(';').filter(|_| line.starts_with("Claims ")) {
        Some((rates, rest)) => rates.replace(|it: char| it.is_ascii_digit(), "") + rest,
        None => line.into(),
    }
}

fn fits(shown: &[String], printed: &[String]) -> bool {
    match shown.split_first() {
        None => printed.is_empty(),
        Some((line, rest)) if line == OMISSION => {
            (0..=printed.len()).any(|skipped| fits(rest, &printed[skipped..]))
        }
        Some((line, rest)) => printed.first() == Some(line) && fits(rest, &printed[1..]),
    }
}

#[test]
fn only_an_omission_excuses_a_line() {
    let step = Page::new("  ```sh\n  count\n  ```\n```text\n1\n…\n4\n```", &[]).step();
    assert!(step.shows("1\n2\n3\n4\n") && step.shows("1\n4"));
    for printed in ["", "1\n2", "0\n1\n4", "1\n4\n5", "1\n44"] {
        assert!(!step.shows(printed), "{printed:?}");
    }
}

#[test]
#[should_panic(expected = "no test covers")]
fn a_block_that_no_test_takes_is_a_failure() {
    Page::new("```sh\nkeywell status\n```", &[]).finish();
}

#[test]
#[should_panic(expected = "put this into a fenced block")]
fn a_command_in_a_sentence_is_a_failure() {
    Page::new("Then run `keywell status`.", &[]);
}
