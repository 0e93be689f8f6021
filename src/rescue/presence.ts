/**
 * Whether a source is still there. A descriptor cannot tell: once a card is pulled it gives EIO, as for a bad sector,
 * and keeps the old size. Only an open makes the kernel ask the drive.
 */
import { EACCES, ENOENT, EPERM, O_RDONLY, S_IFBLK } from "../../ffi/constants.ts";
import { type Stat, stat } from "../../ffi/files.ts";
import { diskSequence } from "../../ffi/medium.ts";
import { attribute, diskOf, nodeNumbered, nodesIn } from "../device/sysfs.ts";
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
const OUT_OF_SIGHT: readonly (string | number)[] = [-ENOENT, -EACCES, -EPERM];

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

/** One step down: a file's disk, a loop device's file, or the disks of a volume. */
function pathsUnder({ type, device, holder }: Stat): string[] {
  const node = nodeNumbered(type === S_IFBLK ? device : holder);
  if (!node) return [];
  if (type !== S_IFBLK) return [node.path];
  const { folder } = diskOf(node);
  const backing = attribute(`${folder}/loop/backing_file`);
  return backing === "" ? nodesIn(`${folder}/slaves`).map(({ path }): string => path) : [backing];
}

/** A volume or a file still opens after the card under it has gone, so each layer has to be asked for itself. */
function addLayersUnder(upper: Stat, layers: Layer[], watch: Patience): void {
  const paths = pathsUnder(upper);
  for (const path of paths) {
    // A backing file's name may be from another mount namespace, and lead in a circle here.
    if (layers.some((layer): boolean => layer.path === path)) continue;
    const medium = mediumAt(path, watch);
    // An array may well be working without a member that it lost earlier.
    if (OUT_OF_SIGHT.includes(medium) || (typeof medium === "number" && paths.length > 1)) continue;
    layers.push({ path, medium });
    const found = stat(path);
    if (typeof found !== "number") addLayersUnder(found, layers, watch);
  }
}

export function layersOf(source: Port, watch: Patience): Layer[] {
  const layers = [{ path: source.path ?? "", medium: mediumOf(source) }];
  addLayersUnder(source.stat, layers, watch);
  return layers;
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
