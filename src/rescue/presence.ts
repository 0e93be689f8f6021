/**
 * Whether a source is still there. A descriptor cannot tell: once a card is pulled it gives EIO, as for a bad sector,
 * and keeps the old size. Only an open makes the kernel ask the drive.
 */
import { EACCES, ENOENT, EPERM, O_RDONLY, S_IFBLK } from "../../ffi/constants.ts";
import { stat } from "../../ffi/files.ts";
import { diskSequence } from "../../ffi/ioctl.ts";
import { allStorageUnder, bottomDisk, storageBeneath, storageOf, storageOfFile } from "../device/storage.ts";
import { closePort } from "../endpoint/finish.ts";
import { tryOpen } from "../endpoint/open.ts";
import { isStorage, kindOf, type Patience, type Port } from "../endpoint/port.ts";
import { callFailure } from "../failure.ts";
import { namedEnd } from "../plan.ts";

/** The source, or something that it is read through. */
export interface Layer {
  readonly path: string;
  /** What an open of `path` reached when the rescue began, or minus errno. */
  readonly medium: string | number;
}

/** These say that dj may not look, or has no name to look by, and nothing about the medium. */
const OUT_OF_SIGHT: readonly number[] = [ENOENT, EACCES, EPERM];

function mediumOf({ fd, size, stat: { type, device, holder, inode } }: Port): string {
  return type === S_IFBLK ? `${device} ${size} ${diskSequence(fd)}` : `${holder}/${inode}`;
}

function mediumAt(path: string, watch: Patience): string | number {
  const found = stat(path);
  if (typeof found === "number") return found;
  // Opening a FIFO would block.
  if (!isStorage(kindOf(found))) return -ENOENT;
  const port = tryOpen(namedEnd(path), O_RDONLY, watch);
  if (typeof port === "number") return port;
  const medium = mediumOf(port);
  closePort(port, "closeInput");
  return medium;
}

/** A volume or a file still opens after the card under it has gone, so each layer has to be asked for itself. */
export function layersOf(source: Port, watch: Patience): Layer[] {
  const { path = "", kind, stat: opened } = source;
  const stack = allStorageUnder(kind === "disk" ? storageOf(opened) : storageOfFile({ ...opened, path }));
  const disks = stack.filter((storage) => bottomDisk(storage) && storageBeneath(storage).length === 0);
  const paths = stack.flatMap((storage) => bottomDisk(storage)?.path ?? storage.file?.path ?? []);
  const lower = [...new Set(paths)]
    .filter((other) => other !== path)
    .map((other) => ({ path: other, medium: mediumAt(other, watch) }))
    // An array may well be working without a member that it lost earlier.
    .filter(({ medium }) => typeof medium === "string" || (disks.length <= 1 && !OUT_OF_SIGHT.includes(-medium)));
  return [{ path, medium: mediumOf(source) }, ...lower];
}

/** What shows that the source has gone, or undefined if all of it is as it was. */
export function signOfLoss(layers: readonly Layer[], watch: Patience): string | undefined {
  for (const [depth, { path, medium }] of layers.entries()) {
    const now = mediumAt(path, watch);
    const where = depth === 0 ? "" : `${path}: `;
    if (typeof now === "number") return where + callFailure("open", path, now).message;
    if (now !== medium) return `${where}the medium was changed`;
  }
  return undefined;
}
