# shellcheck shell=bash
# The bugs that scripts/planted-bugs plants.

round=services/keys/src/executor/round.rs
record=services/domain/src/record
engine=services/store/src/sharded

bug "answering before the commit" $round \
  'Ok(Ok(Some(change))) => «self.queue_write(turn, change)»,' \
  'turn.jobs.drain(..).for_each(|job| job.confirm()); self.queue_write(turn, change)'
bug "trusting a write whose outcome is unknown" $round 'match «outcome» {' \
  'if let Outcome::Unknown(_) = outcome { Outcome::Applied } else { outcome }'
bug "forgetting spent keys" $record/fingerprints.rs 'saturating_sub(«length»)' 0
bug "a new identity that clears the memory" $record/upload.rs '«self.drop_all_keys(limits)»;' \
  'self.drop_all_keys(limits); self.stock.lanes.iter_mut().for_each(|lane| lane.remembered.clear())'
bug "ignoring a torn read" $record/mod.rs '«return Err(OpenError::Torn)»;' '()'

bug "a condition that passes on a trimmed segment" testing/simulation/tests/simulation/model/keyspace.rs \
  'entry.position) else { return «false» }' 'self.segment(segment).is_none()'

bug "taking another's append for one's own" $engine/writer.rs \
  'Some(_) => return Ok(«Sent::Displaced»)' 'Sent::Landed'
bug "trusting a forwarded write that got no answer" $engine/calls.rs \
  'Some(vec![«Outcome::Unknown(error.clone())»;' 'Outcome::Applied'

bug "reading a cache without proof" $engine/writer.rs 'let mut is_proven = «false»;' true
bug "answering a miss without proof" $round 'Ok(Ok(None)) if «store.is_pipelined()»' false

bug "keeping an excerpt of a stock that was replaced" services/store/src/cache/slot.rs \
  'self.keys = «body.as_ref().map(Excerpt::whole)»;' 'body.as_ref().map(Excerpt::whole).or(self.keys.take())'

bug "keeping the cache across a gap" $engine/log.rs 'Some(Stop::Gone) => «self.set_state(None)»' \
  'let new = self.replay(&self.directory().await?).await?.0;
   self.with_state(|state| state.cache = std::mem::replace(state, new).cache);'
bug "using a row that was read before a checkpoint" $engine/reads.rs '«state.stamp() == stamp»' true

bug "a checkpoint with the clock's timestamp" $engine/checkpoint.rs \
  '«self.database().write_rows(&rows).await?»;' \
  'let now = self.database().now().await?;
   rows.iter_mut().for_each(|row| row.timestamp = now);
   self.database().write_rows(&rows).await?'
also $engine/record.rs '«row.written_at == base + revision»' 'row.written_at >= base'
bug "timestamps below those of older rows" $engine/startup.rs 'base: «database.now().await?»' 0u64
bug "taking a fenced table for empty" $engine/startup.rs '«not_before == 0»' true

bug "trusting a checkpoint through a restart" $engine/checkpoint.rs '«!is_steady(node)»' false
bug "trusting a checkpoint before it is synced" $engine/checkpoint.rs \
  'Instant::now() + «self.trust_delay()»' Duration::ZERO
bug "trusting a node that can't be judged" $engine/checkpoint.rs '«state.is_some()» &&' true

bug "a first entry without all cells" $engine/group.rs \
  'else { Ok(«record.bodies») }' 'Bodies::default()'
bug "answering from an older row without logging it" $engine/group.rs \
  'match «adoption(current)» {' None

bug "serving restored logs" $engine/startup.rs 'if «layout.restore_epoch >= epoch» {' true
bug "replaying a restored log that ends before its mark" $engine/startup.rs \
  '«end.next <= directory.mark»' false
bug "saving restored entries that don't fit their rows" $engine/checkpoint.rs \
  'rows = «self.those_that_fit(rows).await?»;' rows
bug "leaving a restored device out of its user's list" $engine/checkpoint.rs \
  'filter(|row| «row.listing == Listing::Unchanged»)' false

bug "naming a segment that may not exist" $engine/writer.rs \
  '«log.database().create_segment(segment, tip.next).await?»;' \
  'log.database().create_segment(segment, tip.next).await.ok();'
bug "deleting a segment whose seal seemed to fail" $engine/writer.rs \
  '«log.with_state(is_unused) == Some(true)»' true

bug "starting with another number of logs" $engine/startup.rs 'if «!layout.logs.is_multiple_of(own)» =>' false
bug "a split that leaves the old log open" $engine/split.rs 'if «is_closed» ||' true
bug "a split that forgets the parent's last entries" $engine/layout.rs \
  '«inherited.segments.extend(own.segments)»;' 'inherited.mark = end; inherited.segments.extend(own.segments)'
bug "a split that counts the parent's totals twice" $engine/layout.rs \
  'has_totals: «parent.is_none_or(|it| log < it.ends.len())»,' true
bug "a split that deletes a parent which is still read" $engine/split.rs \
  'if «layout.inherits(database, child).await?» {' false
bug "a split of logs that still read their parents" $engine/split.rs \
  '«self.end_last_split(layout).await».map' 'Ok(())'
bug "a split that loses the readers' cursors" $engine/layout.rs '«self.ancestors.iter().any(is_within)»' false
bug "a split that gives a reader its sibling's entries" $engine/follow.rs '«inheritance.has(&it.device)»' true

bug "a recount of a device that has an entry" $engine/counted_page.rs '«state.dirty(device).is_none()»' true
bug "a recount under an old mark" $engine/counted_page.rs '«state.mark > self.mark»' false
bug "a recount that a first entry ignores" $engine/group.rs '«counted.has(database.token_of(device))»' false

bug "a list without the logs" $engine/scan.rs 'from_iter(«recent».into_iter()' 'Vec::new()'
bug "a scan without the logs" $engine/scan.rs 'match («dirty», position_of' 'dirty.filter(|it| it.1)'
bug "a scan under an old mark" $engine/calls.rs '«state.evict(mark)»;' '()'
bug "reading past a gap in the history" $engine/follow.rs '«entry.position == *at»' true

bug "no bound on changes behind the checkpoint" $engine/writer.rs '«fill >= 1.0»' false
bug "a command that ignores checkpoints" $engine/writer.rs 'if «fill() >= SLOW_FROM» {' false

delivery=services/delivery/src
bug "storing a retried batch again" $delivery/queue/append.rs '«self.marks.first().is_some_and(is_seen)»' false
bug "trusting a write of a queue that lost its race" $delivery/queue/cell.rs '«self.write(draft).await?»' \
  'self.write(draft).await? | true'
bug "dropping a light sender's items at the bound" $delivery/queue/fairness.rs '«!self.victims.pays(&shares[*it])»' false
bug "freeing a transaction that the bridge is only being sent" $delivery/backlog.rs '«item.number < self.next»' \
  'item.number < self.end()'
bug "setting an item aside twice" $delivery/aside.rs '«xxh3_64(id.as_bytes())»' 'fastrand::u64(..)'
bug "acknowledging the messages of other shards" $delivery/workers/requests.rs 'acks.add(«*shard»,' Shard::ALL
