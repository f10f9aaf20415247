//! The memory limit that a container or a service manager has put on the process.

use std::fs;
use std::path::Path;

pub(crate) fn warn_if_over_cgroup_limit(memory_bytes: usize) {
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    if let Some(limit_bytes) = memory_limit(&memberships, Path::new("/sys/fs/cgroup"))
        && memory_bytes as u64 > limit_bytes
    {
        log::warn!(
            "-m {} exceeds the cgroup's memory limit of {} MiB: the system will kill the server \
             before the cache is full",
            memory_bytes >> 20,
            limit_bytes >> 20,
        );
    }
}

/// The tightest limit on the process's group or any above it, in cgroup v1 or v2.
///
/// A container may see its own group as the root, which the walk upwards also reaches.
fn memory_limit(memberships: &str, mount: &Path) -> Option<u64> {
    let limits = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let file = match controllers {
            "" => "memory.max",
            _ if controllers.split(',').any(|name| name == "memory") => "memory.limit_in_bytes",
            _ => return None,
        };
        let read = |group| fs::read_to_string(mount.join(controllers).join(group).join(file)).ok();
        Path::new(group).ancestors().filter_map(|group| read(group)?.trim().parse().ok()).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_limit(memberships, mount.path())
    }

    #[test]
    fn the_tightest_v2_ancestor_decides() {
        let files =
            [("a/b/c/memory.max", "max\n"), ("a/b/memory.max", "900\n"), ("a/memory.max", "500\n")];
        assert_eq!(limit_with("0::/a/b/c\n", &files), Some(500));
    }

    #[test]
    fn a_v1_container_sees_its_group_as_the_root() {
        let files = [("memory/memory.limit_in_bytes", "700\n")];
        assert_eq!(limit_with("5:cpu:/x\n4:memory:/docker/abc\n0::/\n", &files), Some(700));
    }

    #[test]
    fn max_is_no_limit() {
        assert_eq!(limit_with("0::/\n", &[("memory.max", "max\n")]), None);
    }
}
