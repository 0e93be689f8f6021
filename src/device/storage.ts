/** Where a file's or a device's bytes really lie, through partitions and loop devices. */
import { S_IFBLK } from "../../ffi/constants.ts";
import type { Stat } from "../../ffi/files.ts";
import { attribute, backingOf, diskOf, nodeNumbered, startOf } from "./sysfs.ts";

export interface Storage {
  /** The same for everything on one disk, or in one file. */
  readonly id: string;
  readonly start: bigint;
  /** Undefined for a file, which can grow. */
  readonly size: bigint | undefined;
}

export function storageOfDevice(number: string): Storage {
  const node = nodeNumbered(number);
  if (!node) return { id: number, start: 0n, size: undefined };
  const disk = diskOf(node);
  const backing = backingOf(disk);
  const below = backing ? storageOf(backing) : { id: disk.number, start: 0n };
  const start = below.start + BigInt(attribute(`${disk.folder}/loop/offset`)) + BigInt(startOf(node));
  return { id: below.id, start, size: BigInt(node.size) };
}

export function storageOf({ type, device, holder, inode }: Stat): Storage {
  return type === S_IFBLK ? storageOfDevice(device) : { id: `${holder}/${inode}`, start: 0n, size: undefined };
}
