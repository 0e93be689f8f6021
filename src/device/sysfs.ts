/** What the kernel says about block devices. None of it needs root. */

import type * as Fs from "node:fs";
import { bytesOf, textOf } from "../../ffi/bytes.ts";
import { ENOENT } from "../../ffi/constants.ts";
import { realpath } from "../../ffi/files.ts";
import { baseName, folderOf } from "../base/paths.ts";
import { callFailure } from "../failure.ts";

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

/** Most attributes exist for only some kinds of device. sysfs gives ENODEV for one that was removed while open. */
function throwUnlessAbsent(path: string, thrown: unknown): void {
  const { code, errno } = thrown as NodeJS.ErrnoException;
  if (code !== "ENOENT" && code !== "ENODEV") throw errno ? callFailure("open", path, errno) : thrown;
}

/** Empty if there is none. */
export function attribute(path: string): string {
  try {
    return textOf(fs().readFileSync(bytesOf(path))).trim();
  } catch (thrown) {
    throwUnlessAbsent(path, thrown);
    return "";
  }
}

/** Empty if it cannot be read for any reason: for what only describes a device, or belongs to another process. */
export function attributeIfReadable(path: string): string {
  try {
    return attribute(path);
  } catch {
    return "";
  }
}

export function entries(folder: string): string[] {
  try {
    return fs()
      .readdirSync(folder)
      .sort((a, b) => a.length - b.length || (a < b ? -1 : 1));
  } catch (thrown) {
    throwUnlessAbsent(folder, thrown);
    return [];
  }
}

function nodeAt(link: string): BlockNode | undefined {
  const folder = realpath(link);
  if (folder === -ENOENT) return undefined;
  if (typeof folder === "number") throw callFailure("stat", link, folder);
  const path = `/dev/${baseName(folder).replaceAll("!", "/")}`;
  return { folder, path, number: attribute(`${folder}/dev`), size: Number(attribute(`${folder}/size`)) * SECTOR };
}

export function nodeNumbered(number: string): BlockNode | undefined {
  return nodeAt(`/sys/dev/block/${number}`);
}

export function nodesIn(folder: string): BlockNode[] {
  return entries(folder).flatMap((name) => nodeAt(`${folder}/${name}`) ?? []);
}

export function partitionsOf({ folder }: BlockNode): BlockNode[] {
  const names = entries(folder).filter((name) => name.startsWith(baseName(folder)));
  return names.flatMap((name) => nodeAt(`${folder}/${name}`) ?? []);
}

/** The disk that a partition is on, or the disk itself. */
export function diskOf(node: BlockNode): BlockNode {
  return (attribute(`${node.folder}/partition`) !== "" && nodeAt(folderOf(node.folder))) || node;
}

/** Where a partition starts on its disk, in bytes; 0 for a disk. */
export function startOf({ folder }: BlockNode): number {
  return Number(attribute(`${folder}/start`)) * SECTOR;
}

/** The devices that the device mapper, md or bcache has stacked directly on this one. */
export function holdersOf({ folder }: BlockNode): BlockNode[] {
  return nodesIn(`${folder}/holders`);
}

export function slavesOf({ folder }: BlockNode): BlockNode[] {
  return nodesIn(`${folder}/slaves`);
}

export function withoutRepeats(nodes: readonly BlockNode[]): BlockNode[] {
  return [...new Map(nodes.map((node) => [node.folder, node])).values()];
}
