/** `--skip-free` on a source that the kernel may have in use. */

import type { OpenFile } from "../endpoint/file.ts";
import { volumeOf } from "../endpoint/peek.ts";
import { type DiskSurvey, surveyDisk } from "../image/free/disk.ts";
import { sourceTableOf } from "../image/source-table.ts";
import type { Signals } from "../tally.ts";
import { storageOf } from "./storage.ts";
import { readStack, usesOf } from "./usage.ts";

/** A file system that is mounted read-write may set no flag, and changes while it is read. */
export function surveySource(source: OpenFile, length: number, signals: Signals): DiskSurvey {
  const parts = source.virtual?.parts ?? [source];
  const stack = readStack();
  const changing = parts.some(({ stat }) => usesOf(storageOf(stat), stack).some(({ writable }) => writable));
  const doubt = changing
    ? "the source is in use read-write"
    : source.virtual
      ? "libblkid cannot look into pieces"
      : undefined;
  return surveyDisk(
    volumeOf(source, signals),
    doubt ? undefined : sourceTableOf(source, signals).table,
    length,
    doubt,
    signals,
  );
}
