//! The body of a transaction for the bridge. The same work and figures give the same bytes.

use std::sync::Arc;

use bytes::Bytes;

use super::compose::render;
use crate::{
    RelayControl, Result, backlog,
    front::{Frozen, Shape, Work},
    json::{
        body::{Body, CountFields},
        merge::Merged,
        pieces::Pieces,
        unencodable,
    },
    queue::Item,
};

/// What a body is made from.
#[derive(Default)]
pub struct Source {
    /// Each with the time at which the homeserver reported the figures in it.
    parts: Vec<(Bytes, u64)>,
    pub homeserver_id: Option<String>,
    pub received_ms: Option<u64>,
}

/// A transaction of the queue, cut up.
pub struct Opened {
    pub item: Item,
    pub pieces: Pieces,
    pub shape: Shape,
}

impl Opened {
    pub fn of(item: &Item) -> Result<Arc<Self>> {
        let pieces = Pieces::parse(&item.body).map_err(unencodable)?;
        let shape = Shape { pieces: pieces.len(), bytes: item.body.len() };
        Ok(Arc::new(Self { item: item.clone(), pieces, shape }))
    }

    pub fn source(&self, pieces: std::ops::Range<usize>) -> Source {
        Source::of(&[Item { body: self.pieces.render(pieces).into(), ..self.item.clone() }])
    }
}

impl Source {
    pub fn of(transactions: &[Item]) -> Self {
        Self {
            parts: transactions
                .iter()
                .map(|it| (it.body.clone(), backlog::reported_ms(it)))
                .collect(),
            homeserver_id: transactions.first().and_then(backlog::homeserver_id),
            received_ms: transactions.first().map(|first| first.at_ms),
        }
    }

    pub fn of_set_aside(item: &Item) -> Self {
        let homeserver_id = Some(crate::aside::id_of(item.number));
        Self { parts: vec![(item.body.clone(), 0)], homeserver_id, received_ms: None }
    }

    pub fn bodies(&self) -> Result<Vec<(Body<'_>, u64)>> {
        let bodies = self.parts.iter().map(|(json, at_ms)| Ok((Body::parse(json)?, *at_ms)));
        Ok(bodies.collect::<serde_json::Result<_>>().map_err(unencodable)?)
    }
}

pub fn join(
    mut bodies: Vec<(Body<'_>, u64)>,
    figures: &[String; 2],
    fields: CountFields,
) -> Result<Bytes> {
    let rendered = if bodies.len() < 2 {
        render(bodies.pop().unwrap_or_default().0, figures, fields)
    } else {
        let mut merged = Merged::default();
        bodies.iter().for_each(|(body, _)| _ = merged.add(body));
        merged.render().and_then(|json| render(Body::parse(json.as_bytes())?, figures, fields))
    };
    Ok(rendered.map_err(unencodable)?)
}

impl RelayControl {
    /// What is left of a transaction that was frozen earlier. `None` if its pieces are others now.
    pub(crate) async fn source_of(&self, Frozen { work, .. }: &Frozen) -> Result<Option<Source>> {
        Ok(match work {
            Work::Counts => Some(Source::default()),
            Work::Whole(numbers) => {
                self.backlog.head.read().await?;
                let (mut items, mut from) = (Vec::new(), numbers.start);
                while from < numbers.end {
                    let slice = self.backlog.read(from).await?;
                    items.extend(slice.iter().take_while(|it| it.number < numbers.end).cloned());
                    from = if slice.is_last { numbers.end } else { slice.end };
                }
                (!items.is_empty()).then(|| Source::of(&items))
            }
            Work::Pieces { number, pieces, of } => {
                let opened =
                    self.backlog.item(*number).await?.as_ref().map(Opened::of).transpose()?;
                opened.filter(|it| it.shape == *of).map(|it| it.source(pieces.clone()))
            }
            Work::Retry(number) => {
                self.set_aside.item(*number).await?.as_ref().map(Source::of_set_aside)
            }
        })
    }
}
