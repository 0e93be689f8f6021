/** What the kernel says about block devices. None of it needs root. */
import type * as Fs from "node:fs";
import { bytesOf, textOf } from "../../ffi/bytes.ts";
import { realpath, type Stat, stat } from "../../ffi/files.ts";
import { baseName, folderOf } from "../paths.ts";

/** sysfs counts in these, whatever a disk's own sector size. */
const SECTOR = 512;

/** A disk or a partition. */
export interface BlockNode {
  /** Its folder in sysfs. */
  readonly folder: string;
  readonly path: string;
  /** `major:minor`. */
  readonly number: string;
  readonly size: number;
}

/** Loaded on first use, so that a copy between files does not pay for it. Guards cannot wait for `Bun.file`. */
function fs(): typeof Fs {
  return require("node:fs");
}

/** Empty if it cannot be read: most attributes exist for only some kinds of device. */
export function attribute(path: string): string {
  try {
    return textOf(fs().readFileSync(bytesOf(path))).trim();
  } catch {
    return "";
  }
}

export function entries(folder: string): string[] {
  try {
    return fs()
      .readdirSync(folder)
      .sort((a: string, b: string): number => a.length - b.length || (a < b ? -1 : 1));
  } catch {
    return [];
  }
}

function nodeAt(link: string): BlockNode | undefined {
  const folder = realpath(link);
  if (typeof folder === "number") return undefined;
  const path = `/dev/${baseName(folder).replaceAll("!", "/")}`;
  return { folder, path, number: attribute(`${folder}/dev`), size: Number(attribute(`${folder}/size`)) * SECTOR };
}

export function nodeNumbered(number: string): BlockNode | undefined {
  return nodeAt(`/sys/dev/block/${number}`);
}

export function nodesIn(folder: string): BlockNode[] {
  return entries(folder).flatMap((name: string): BlockNode | [] => nodeAt(`${folder}/${name}`) ?? []);
}

export function partitionsOf({ folder }: BlockNode): BlockNode[] {
  const names = entries(folder).filter((name: string): boolean => name.startsWith(baseName(folder)));
  return names.flatMap((name: string): BlockNode | [] => nodeAt(`${folder}/${name}`) ?? []);
}

/** The disk that a partition is on, or the disk itself. */
export function diskOf(node: BlockNode): BlockNode {
  return (attribute(`${node.folder}/partition`) !== "" && nodeAt(folderOf(node.folder))) || node;
}

/** What a loop device is attached to. */
export function backingOf({ folder }: BlockNode): Stat | undefined {
  const found = stat(attribute(`${folder}/loop/backing_file`));
  return typeof found === "number" ? undefined : found;
}

/** Where a partition starts on its disk, in bytes; 0 for a disk. */
export function startOf({ folder }: BlockNode): number {
  return Number(attribute(`${folder}/start`)) * SECTOR;
}
