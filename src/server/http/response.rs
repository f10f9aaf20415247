//! A response, and the headers that every one carries.

use std::borrow::Cow;
use std::time::SystemTime;

use super::page::PAGE;

pub(super) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub(super) struct Response {
    status: &'static str,
    content_type: &'static str,
    pub(super) body: Cow<'static, str>,
}

impl Response {
    pub(super) fn ok(content_type: &'static str, body: impl Into<Cow<'static, str>>) -> Self {
        Self { status: "200 OK", content_type, body: body.into() }
    }

    pub(super) fn unavailable(reason: &'static str) -> Self {
        Self { status: "503 Service Unavailable", content_type: PLAIN_TEXT, body: reason.into() }
    }

    /// An error response. The body echoes no part of the request.
    pub(super) fn refusal(status: &'static str) -> Self {
        let body = format!(
            "{status}\nThis port answers GET and HEAD for /, /metrics, /healthz and /readyz.\n"
        );
        Self { status, content_type: PLAIN_TEXT, body: body.into() }
    }

    pub(super) fn head(&self, date: SystemTime) -> String {
        format!(
            "HTTP/1.1 {}\r\n\
             Date: {}\r\n\
             Content-Type: {}\r\n\
             Content-Length: {}\r\n\
             Content-Security-Policy: {}\r\n\
             X-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\n\
             Allow: GET, HEAD\r\n\
             Connection: close\r\n\r\n",
            self.status,
            httpdate::HttpDate::from(date),
            self.content_type,
            self.body.len(),
            PAGE.policy,
        )
    }
}
