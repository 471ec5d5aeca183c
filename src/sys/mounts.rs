//! What is mounted, and what a file system can be trusted with.

use std::hash::{DefaultHasher, Hasher};
use std::path::Path;

/// What differs between file systems, for one who follows the files on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// A file has the same inode number after the next mount.
    pub keeps_inodes: bool,
    /// Every write passes through this kernel, which can therefore give notice of it.
    pub is_local: bool,
}

/// The traits of the file system that holds `path`. One that we don't know is taken for a local disk's.
pub fn traits(path: &Path) -> Traits {
    #[cfg(target_os = "linux")]
    if let Ok(stats) = rustix::fs::statfs(path) {
        // From linux/magic.h.
        const FAT: [u32; 2] = [0x4D44, 0x2011_BAB0];
        const SMB_AND_FUSE: [u32; 4] = [0x517B, 0xFF53_4D42, 0xFE53_4D42, 0x6573_5546];
        const NFS_9P_AND_CEPH: [u32; 3] = [0x6969, 0x0102_1997, 0x00C3_6400];
        let kind = stats.f_type as u32;
        return Traits {
            keeps_inodes: !FAT.contains(&kind) && !SMB_AND_FUSE.contains(&kind),
            is_local: !SMB_AND_FUSE.contains(&kind) && !NFS_9P_AND_CEPH.contains(&kind),
        };
    }
    let _ = path;
    Traits { keeps_inodes: true, is_local: true }
}

/// A number that changes when anything is mounted or unmounted, where the system tells.
pub fn fingerprint() -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(&std::fs::read("/proc/self/mountinfo").unwrap_or_default());
    hasher.finish()
}
