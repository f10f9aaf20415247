//! The usual way to use a cache: get, and set on a miss.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::connection::{Connection, Tally};
use crate::data::Item;
use crate::wire::Reply;

const BATCH: usize = 50;

/// Holds a stream of requests to a rate. A stream that falls behind catches up.
pub struct Pace {
    start: Instant,
    per_second: f64,
}

impl Pace {
    pub fn new(per_second: u64) -> Self {
        Pace { start: Instant::now(), per_second: per_second as f64 }
    }

    pub fn due(&self, index: usize) -> Instant {
        self.start + Duration::from_secs_f64(index as f64 / self.per_second)
    }

    pub fn wait_for(&self, index: usize) {
        sleep(self.due(index).saturating_duration_since(Instant::now()));
    }
}

/// Replays `requests` in pipelined batches, flat out unless a rate is given.
///
/// A key that repeats within a batch is asked for after that batch's sets. So it hits, as it
/// would for a client that sends one request at a time.
pub fn replay(
    connection: &mut Connection,
    requests: &[Item],
    per_second: Option<u64>,
) -> Result<Tally> {
    let pace = per_second.map(Pace::new);
    let mut tally = Tally::default();
    let (mut missed, mut repeats) = (Vec::new(), Vec::new());
    let mut batches = requests.chunks(BATCH).enumerate().peekable();
    while batches.peek().is_some() || !missed.is_empty() || !repeats.is_empty() {
        missed.drain(..).for_each(|item| connection.pipeline.set(item));
        repeats.drain(..).for_each(|item| connection.pipeline.get([item]));
        if let Some((number, batch)) = batches.next() {
            if let Some(pace) = &pace {
                // Sets go out before the pause, or it would pass for their load time.
                connection.send()?;
                pace.wait_for(number * BATCH);
            }
            for (index, &item) in batch.iter().enumerate() {
                if batch[..index].iter().any(|earlier| earlier.id == item.id) {
                    repeats.push(item);
                } else {
                    connection.pipeline.get([item]);
                }
            }
        }
        connection.exchange(|reply| {
            tally.count(reply);
            if let Reply::Miss(item) = reply {
                missed.push(item);
            }
        })?;
    }
    Ok(tally)
}

/// The miss ratio of the second half of `requests`, which the first half warms up for.
pub fn warm_miss_ratio(
    connection: &mut Connection,
    requests: &[Item],
    per_second: Option<u64>,
) -> Result<f64> {
    let (warm_up, counted) = requests.split_at(requests.len() / 2);
    replay(connection, warm_up, per_second)?;
    Ok(replay(connection, counted, per_second)?.miss_ratio())
}
