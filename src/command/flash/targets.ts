/** Holds an image against the disks that it is about to go to. */
import { exactSize } from "../../base/units.ts";
import type { Claims } from "../../device/guards.ts";
import { diskOf, nodeNumbered } from "../../device/sysfs.ts";
import { type OpenFile, sectorSizeOf } from "../../endpoint/file.ts";
import { refusal } from "../../failure.ts";
import type { Image } from "./inspect.ts";

function isPartition({ stat }: OpenFile): boolean {
  const node = nodeNumbered(stat.device);
  return node !== undefined && diskOf(node).number !== node.number;
}

/** The guards refuse an image whose size is known. This is for one that states only a part of it. */
export function requireRoom({ leastSize }: Image, claimed: Claims): void {
  const small = claimed.find((disk) => disk?.size !== undefined && disk.size < leastSize);
  if (!small) return;
  throw refusal(
    small.name,
    `too small: it holds ${exactSize(small.size ?? 0)}, and at least ${exactSize(leastSize)} would not fit`,
  );
}

export function targetWarnings({ layout: { table, sector } }: Image, claimed: Claims): string[] {
  return claimed.flatMap((disk) => {
    if (!disk || !table) return [];
    if (isPartition(disk))
      return [`${disk.name}: is a partition, but the image is of a whole disk, and will not boot from there`];
    const actual = sectorSizeOf(disk);
    if (actual === sector) return [];
    return [
      `${disk.name}: has ${actual}-byte sectors, but the image's ${table.kind} counts in ${sector}-byte sectors, so its partitions will not be found`,
    ];
  });
}
