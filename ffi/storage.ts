/** The numbers and layouts of loop devices, btrfs and libblkid. A test compares each with the C headers. */

export const LOOP_GET_STATUS64 = 0x4c05;
/** Offsets in `struct loop_info64`. */
export const LOOP_INFO = { bytes: 232, device: 0, inode: 8, rdevice: 16 } as const;

export const BTRFS_IOC_FS_INFO = 0x8400941f;
export const BTRFS_FSID_SIZE = 16;
/** Offsets in `struct btrfs_ioctl_fs_info_args`. */
export const BTRFS_FS_INFO = { bytes: 1024, fsid: 16 } as const;

export const BLKID_SUBLKS_TYPE: number = 1 << 5;
export const BLKID_SUBLKS_MAGIC: number = 1 << 9;
export const BLKID_SUBLKS_BADCSUM: number = 1 << 10;
export const BLKID_PARTS_FORCE_GPT: number = 1 << 1;
export const BLKID_PARTS_MAGIC: number = 1 << 3;
