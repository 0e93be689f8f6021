/** Numbers of system calls and ioctl requests. A test compares each with the C headers. */

const ARM64: boolean = process.arch === "arm64";

export const SYS_openat: number = ARM64 ? 56 : 257;
export const SYS_unlinkat: number = ARM64 ? 35 : 263;
export const SYS_renameat: number = ARM64 ? 38 : 264;

export const BLKGETDISKSEQ = 0x80081280;
