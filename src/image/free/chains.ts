/** Reading a file allocation table in the order of its chains, which is no order on the disk. */
import { type FileSystemArea, readExactly } from "./volume.ts";

/** Holds any FAT12 table, the only kind whose entries could lie across two pages. */
const PAGE: number = 32 * 1024;
const MOST_PAGES = 256;

/** Gives the entry of a cluster, in a table of `length` bytes at `offset`. The cluster must be in the table. */
export function tableEntries(
  volume: FileSystemArea,
  offset: number,
  length: number,
  bits: 12 | 16 | 32,
): (cluster: number) => number {
  const pages = new Map<number, Buffer>();
  let latest = -1;
  let page: Buffer = Buffer.alloc(0);
  return (cluster) => {
    const at = Math.floor((cluster * bits) / 8);
    const number = Math.floor(at / PAGE);
    if (number !== latest) {
      if (pages.size === MOST_PAGES) pages.clear();
      page =
        pages.get(number) ??
        Buffer.from(readExactly(volume, offset + number * PAGE, Math.min(PAGE, length - number * PAGE)));
      pages.set(number, page);
      latest = number;
    }
    return tableEntryAt(page, at - number * PAGE, cluster, bits);
  };
}

/** `at` is the first byte that holds any of the entry. */
export function tableEntryAt(table: Buffer, at: number, cluster: number, bits: 12 | 16 | 32): number {
  if (bits === 32) return table.readUInt32LE(at);
  const pair = table.readUInt16LE(at);
  if (bits === 16) return pair;
  return cluster & 1 ? pair >>> 4 : pair & 0xfff;
}
