//! How much memory the process may use: the machine's RAM, and the limit that a container or a
//! service manager has set through a cgroup.

use std::fs;
use std::path::Path;

/// Both are `None` where `/proc` is not mounted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct SystemMemory {
    pub(super) machine_bytes: Option<usize>,
    /// `None` also for a limit above the machine's RAM, which is how cgroup v1 says "no limit".
    pub(super) cgroup_limit_bytes: Option<usize>,
}

impl SystemMemory {
    pub(super) fn of_process() -> Self {
        Self::read(Path::new("/"))
    }

    /// `root` is the folder that holds `proc` and `sys`.
    fn read(root: &Path) -> Self {
        let text = |name| fs::read_to_string(root.join(name)).unwrap_or_default();
        let machine_bytes =
            labelled_number(&text("proc/meminfo"), "MemTotal:").map(|kib| kib << 10);
        let limit = cgroup_limit(&text("proc/self/cgroup"), &root.join("sys/fs/cgroup"));
        let is_binding = |&limit: &usize| limit <= machine_bytes.unwrap_or(1 << 62);
        Self { machine_bytes, cgroup_limit_bytes: limit.filter(is_binding) }
    }
}

/// The lowest limit on the process's group or on any group above it.
///
/// A container may see its own group as the root of the mount, which the walk upwards also reaches.
fn cgroup_limit(memberships: &str, mount: &Path) -> Option<usize> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let limit_in = match controllers {
            "" => v2_limit,
            _ if controllers.split(',').any(|name| name == "memory") => v1_limit,
            _ => return None,
        };
        let groups = Path::new(group).ancestors();
        groups.filter_map(|group| limit_in(&mount.join(controllers).join(group))).min()
    });
    limits.min()
}

/// `memory.high` counts as a limit too: above it the process is not killed, but is throttled until
/// it is unusable.
fn v2_limit(group: &Path) -> Option<usize> {
    ["memory.max", "memory.high"].iter().filter_map(|name| number_in(&group.join(name))).min()
}

/// `memory.stat` also tells the limit of a parent group that the container cannot see.
fn v1_limit(group: &Path) -> Option<usize> {
    let stats = fs::read_to_string(group.join("memory.stat")).unwrap_or_default();
    let inherited = labelled_number(&stats, "hierarchical_memory_limit ");
    number_in(&group.join("memory.limit_in_bytes")).into_iter().chain(inherited).min()
}

fn number_in(file: &Path) -> Option<usize> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// The number after `label` on the line of `text` that starts with it.
fn labelled_number(text: &str, label: &str) -> Option<usize> {
    text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// On a machine with 1 MiB of RAM. `files` are named from the cgroups' mount.
    fn limit_with(memberships: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let write = |name: &str, text| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        write("proc/meminfo", "MemTotal:  1024 kB\nMemFree:  7 kB\n");
        write("proc/self/cgroup", memberships);
        files.iter().for_each(|(name, text)| write(&format!("sys/fs/cgroup/{name}"), text));
        let memory = SystemMemory::read(root.path());
        assert_eq!(memory.machine_bytes, Some(1 << 20));
        memory.cgroup_limit_bytes
    }

    #[test]
    fn the_tightest_v2_ancestor_decides() {
        let files =
            [("a/b/c/memory.max", "max\n"), ("a/b/memory.max", "900\n"), ("a/memory.max", "500\n")];
        assert_eq!(limit_with("0::/a/b/c\n", &files), Some(500));
    }

    #[test]
    fn the_throttling_threshold_counts_as_a_limit() {
        let files = [("memory.max", "900\n"), ("memory.high", "800\n")];
        assert_eq!(limit_with("0::/\n", &files), Some(800));
    }

    #[test]
    fn a_v1_container_sees_its_group_as_the_root() {
        let files = [("memory/memory.limit_in_bytes", "700\n")];
        assert_eq!(limit_with("5:cpu:/x\n4:memory:/docker/abc\n0::/\n", &files), Some(700));
    }

    #[test]
    fn a_v1_container_inherits_the_limit_of_a_hidden_parent() {
        let files = [
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/memory.stat", "cache 0\nhierarchical_memory_limit 600\n"),
        ];
        assert_eq!(limit_with("4:memory:/task/abc\n", &files), Some(600));
    }

    #[test]
    fn a_limit_above_the_machines_memory_is_no_limit() {
        assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
        assert_eq!(limit_with("0::/\n", &[("memory.max", "2000000\n")]), None);
        let v1_default = [("memory/memory.limit_in_bytes", "9223372036854771712\n")];
        assert_eq!(limit_with("4:memory:/\n", &v1_default), None);
    }
}
