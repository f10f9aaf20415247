//! Progress bars on standard error. They show only on a terminal, and vanish when they are done.

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

const TEMPLATE: &str = "{prefix}  {msg} [{wide_bar}] {percent:>3}%, {eta} left";

#[derive(Default)]
pub(super) struct Progress(MultiProgress);

impl Progress {
    /// The bar is removed when it is dropped.
    pub(super) fn bar(&self, node: &str, activity: &'static str, total: u64) -> ProgressBar {
        let style = ProgressStyle::with_template(TEMPLATE).expect("the template is valid");
        self.0
            .add(ProgressBar::new(total))
            .with_style(style.progress_chars("=> "))
            .with_prefix(node.to_owned())
            .with_message(activity)
            .with_finish(ProgressFinish::AndClear)
    }
}
