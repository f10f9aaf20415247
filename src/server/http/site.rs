//! Maps each HTTP path to its response.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use super::page::PAGE;
use super::response::{PLAIN_TEXT, Response};
use crate::protocol::Service;
use crate::server::control::Control;
use crate::stats::{Snapshot, json, prometheus};

pub(super) struct Site {
    service: Arc<Service>,
    control: Arc<Control>,
}

impl Site {
    pub(super) fn new(service: Arc<Service>, control: Arc<Control>) -> Self {
        Self { service, control }
    }

    pub(super) fn get(&self, target: &str) -> Response {
        match path_of(target) {
            "/" => Response::ok("text/html; charset=utf-8", PAGE.html.as_str()),
            // Report no figures while the restart file is loading, because the cache is not serving
            // yet.
            "/readyz" | "/metrics" | "/stats.json" if !self.control.has_started.load(Relaxed) => {
                Response::unavailable("starting\n")
            }
            "/healthz" | "/readyz" if self.control.is_stopping.load(Relaxed) => {
                Response::unavailable("stopping\n")
            }
            "/healthz" | "/readyz" => Response::ok(PLAIN_TEXT, "ok\n"),
            "/metrics" => {
                Response::ok(prometheus::CONTENT_TYPE, prometheus::render(&self.snapshot()))
            }
            "/stats.json" => Response::ok("application/json", json::render(&self.snapshot())),
            _ => Response::refusal("404 Not Found"),
        }
    }

    pub(super) fn date(&self) -> SystemTime {
        UNIX_EPOCH + self.control.clock.now().wall
    }

    fn snapshot(&self) -> Snapshot<'_> {
        let now = self.control.clock.now();
        Snapshot::take(&self.service, now.time, now.wall)
    }
}

/// Extracts the path from a request target. A client that is configured for a proxy sends a whole
/// URL.
fn path_of(target: &str) -> &str {
    let target = target.split_once('?').map_or(target, |(before_query, _)| before_query);
    let is_http =
        |scheme: &str| ["http", "https"].iter().any(|own| own.eq_ignore_ascii_case(scheme));
    match target.split_once("://") {
        Some((scheme, rest)) if is_http(scheme) => rest.find('/').map_or("/", |at| &rest[at..]),
        _ => target,
    }
}
