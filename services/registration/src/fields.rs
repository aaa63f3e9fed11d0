//! Takes keywell's fields from the file, and notes what Synapse would object to.

use super::{
    namespace::Namespace,
    yaml::{Kind, Value},
};

pub struct Fields<'a> {
    pub root: Value<'a>,
    pub doubts: Vec<String>,
}

impl<'a> Fields<'a> {
    fn object(&mut self, problem: String) {
        self.doubts.push(format!("Synapse refuses this file: {problem}"));
    }

    /// A number or a date is taken as it is written.
    fn text_in(&mut self, mapping: Value<'a>, name: &str) -> Result<&'a str, String> {
        let value = mapping.get(name).ok_or_else(|| format!("missing field `{name}`"))?;
        let text = value.spelling().ok_or_else(|| format!("`{name}` must be a string"))?;
        if !value.is(Kind::Text) {
            self.object(format!("YAML 1.1 doesn't read `{name}` as a string: put it in quotes"));
        }
        Ok(text)
    }

    pub fn text(&mut self, name: &str) -> Result<&'a str, String> {
        self.text_in(self.root, name)
    }

    /// A field that Synapse needs, and keywell can do without.
    pub fn optional_text(&mut self, name: &str, may_be_null: bool) -> Option<String> {
        let is_null = self.root.get(name).is_some_and(|value| value.is(Kind::Null));
        if is_null && may_be_null {
            return None;
        }
        let text = self.text(name).map_err(|problem| self.object(problem));
        text.ok().filter(|_| !is_null).map(String::from)
    }

    pub fn is_truthy(&self, name: &str) -> bool {
        self.root.get(name).is_some_and(Value::is_truthy)
    }

    /// An option of which Synapse takes only a boolean.
    pub fn switch(&mut self, name: &str) -> bool {
        let Some(value) = self.root.get(name) else { return false };
        if !value.is(Kind::Bool) {
            self.object(format!("`{name}` must be true or false, without quotes"));
        }
        value.boolean() == Some(true)
    }

    pub fn users(&mut self, server_name: &str) -> Result<Vec<Namespace>, String> {
        const NO_LIST: &str = "`namespaces.users` must be a list, such as []";
        const NO_MAPPING: &str = "`namespaces` must be a mapping, such as {users: []}";
        let namespaces = self.root.get("namespaces").ok_or("missing field `namespaces`")?;
        if namespaces.is(Kind::Null) {
            self.object(NO_MAPPING.into());
        } else if !namespaces.is_mapping() {
            return Err(NO_MAPPING.into());
        }
        let Some(users) = namespaces.get("users") else { return Ok(Vec::new()) };
        if users.is(Kind::Null) {
            self.object(NO_LIST.into());
            return Ok(Vec::new());
        }
        let entries = users.items().ok_or(NO_LIST)?.into_iter().enumerate();
        let namespaces = entries.map(|(index, entry)| {
            let namespace = self.namespace(entry, server_name);
            namespace.map_err(|problem| format!("namespaces.users[{index}]: {problem}"))
        });
        namespaces.collect()
    }

    fn namespace(&mut self, entry: Value<'a>, server_name: &str) -> Result<Namespace, String> {
        if !entry.is_mapping() {
            return Err("it must be a mapping with `regex` and `exclusive`".into());
        }
        let pattern = self.text_in(entry, "regex")?;
        let is_exclusive = entry.get("exclusive").ok_or("missing field `exclusive`")?.boolean();
        let is_exclusive =
            is_exclusive.ok_or("`exclusive` must be true or false, without quotes")?;
        let mut namespace = Namespace::new(pattern, is_exclusive, server_name)?;
        self.doubts.extend(namespace.doubt.take());
        Ok(namespace)
    }
}
