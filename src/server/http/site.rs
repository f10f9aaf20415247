//! What is found at each path.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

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
        match target.split_once('?').map_or(target, |(path, _)| path) {
            "/" => Response::ok("text/html; charset=utf-8", PAGE.html.as_str()),
            "/healthz" if self.control.is_stopping.load(Relaxed) => {
                Response::refusal("503 Service Unavailable")
            }
            "/healthz" => Response::ok(PLAIN_TEXT, "ok\n"),
            "/metrics" => {
                Response::ok(prometheus::CONTENT_TYPE, prometheus::render(&self.snapshot()))
            }
            "/stats.json" => Response::ok("application/json", json::render(&self.snapshot())),
            _ => Response::refusal("404 Not Found"),
        }
    }

    fn snapshot(&self) -> Snapshot<'_> {
        let now = self.control.clock.now();
        Snapshot::take(&self.service, now.time, now.wall)
    }
}
