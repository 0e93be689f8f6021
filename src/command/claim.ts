/** The guards that every output, and the source of a backup, passes before any is opened for good. */
import { EACCES, EBUSY, ENOENT, EPERM, EROFS, O_EXCL, O_RDONLY, O_WRONLY, S_IFBLK } from "../../ffi/constants.ts";
import type { Stat } from "../../ffi/files.ts";
import { close } from "../../ffi/io.ts";
import { isReadOnly } from "../../ffi/ioctl.ts";
import { refuseNewFileAmongDevices } from "../device/guard.ts";
import { storageOf } from "../device/storage.ts";
import { type BlockNode, diskOf, nodeNumbered } from "../device/sysfs.ts";
import { describeUses, readStack, topmostOf, type Use, usesOf } from "../device/usage.ts";
import { lookAt, openFailure, STDOUT, tryOpen } from "../endpoint/open.ts";
import { offsetOf, type Patience, type Port, probe } from "../endpoint/port.ts";
import { callFailure, Failure, refusal, Status } from "../failure.ts";
import { type End, namedEnd } from "../plan.ts";
import { escaped } from "../report/terminal.ts";
import { exactSize } from "../units.ts";

export interface Claim {
  readonly force: boolean;
  readonly dryRun: boolean;
  /** The offset that writing is known to reach. */
  readonly reach: bigint;
}

const UNSEEN_USE = "in use by another program, or mounted where dj cannot see";
const MOST_USES_NAMED = 3;

/** Mount points and the names of volumes are a stranger's text, so they are escaped wherever the message goes. */
function refuseUses(name: string, uses: readonly Use[], lead: string): void {
  const said = describeUses(uses);
  if (said.length === 0) return;
  const more = said.length > MOST_USES_NAMED ? [`and ${said.length - MOST_USES_NAMED} more`] : [];
  throw refusal(name, `${lead}: ${escaped([...said.slice(0, MOST_USES_NAMED), ...more].join("; "))}`);
}

/** Holds a device that shares bytes with `name`. O_EXCL meets every user that the kernel's lists leave out. */
function holdRelative(name: string, { path, number }: BlockNode, watch: Patience): Port {
  const port = tryOpen(namedEnd(path), O_RDONLY | O_EXCL, watch);
  if (typeof port === "object" && port.stat.device === number) return port;
  if (port === -EBUSY) throw refusal(name, `${path} is ${UNSEEN_USE}`);
  const cause = typeof port === "number" ? callFailure("open", path, port).message : "that is another device here";
  throw refusal(name, `cannot tell whether ${path} is in use: ${cause}`);
}

/** Holds a disk that is open already, since a descriptor cannot be made exclusive afterwards. */
function holdOpenDisk({ name, fd, path, stat }: Port, watch: Patience): void {
  const again = (by: string): Port | number => tryOpen({ name, path: by, flags: [] }, O_RDONLY | O_EXCL, watch);
  let held = again(`/proc/self/fd/${fd}`);
  const named = held === -ENOENT ? (path ?? nodeNumbered(stat.device)?.path) : undefined;
  if (named !== undefined) held = again(named);
  if (held === -EBUSY) throw refusal(name, UNSEEN_USE);
  // Whoever handed the descriptor down may have had rights, or a /dev, that dj lacks.
  if (typeof held === "number" && ![EACCES, EPERM, ENOENT].includes(-held)) throw callFailure("open", name, held);
}

/** What nobody uses is held until dj exits, so that it cannot be mounted half way through. */
export function claimSource(source: Port, watch: Patience): void {
  const [storage, stack] = [storageOf(source.stat), readStack()];
  const writers = usesOf(storage, stack).filter(({ writable }) => writable);
  refuseUses(source.name, writers, "may change while it is read, as it is in use read-write");
  if (source.kind === "disk" && storage.layers.length === 0) holdOpenDisk(source, watch);
  for (const node of topmostOf(storage, stack)) {
    if (node.number === source.stat.device) holdOpenDisk(source, watch);
    else holdRelative(source.name, node, watch);
  }
}

function refuseBusyOutput(name: string, found: Stat, watch: Patience): void {
  const [storage, stack] = [storageOf(found), readStack()];
  refuseUses(name, usesOf(storage, stack), "in use");
  // The output's own O_EXCL answers for its disk, but does not pass through a loop device. The others are let go
  // again, since the next output may be another part of one of them.
  const [own] = storage.layers.map(diskOf);
  for (const node of topmostOf(storage, stack)) {
    if (diskOf(node).number === own?.number) continue;
    const closed = close(holdRelative(name, node, watch).fd);
    if (closed < 0) throw callFailure("closeInput", node.path, closed);
  }
}

function readOnly(end: End): Failure {
  return new Failure(Status.refused, end.name, "the device is read-only");
}

/** While a disk is held with O_EXCL, nobody can mount it, swap on it or stack a device on it. */
function openExclusively(end: End, { force, dryRun }: Claim, watch: Patience): Port {
  const access = dryRun ? O_RDONLY : O_WRONLY;
  let port = tryOpen(end, access | O_EXCL, watch);
  if (port === -EBUSY && !force) throw refusal(end.name, UNSEEN_USE);
  if (port === -EBUSY) port = tryOpen(end, access, watch);
  if (port === -EROFS) throw readOnly(end);
  if (typeof port === "number") throw openFailure(end, port);
  return port;
}

/** Gives the port if the output is a disk, which then stays open until the run ends. */
export function claimOutput(end: End, claim: Claim, watch: Patience): Port | undefined {
  const found = lookAt(end, STDOUT);
  if (!found && end.path !== undefined && !claim.force) refuseNewFileAmongDevices(end.path);
  if (found?.type !== S_IFBLK) return undefined;
  watch.mayBlock();
  if (!claim.force) refuseBusyOutput(end.name, found, watch);
  const port = end.path === undefined ? probe(end, STDOUT, false) : openExclusively(end, claim, watch);
  if (end.path === undefined && !claim.force) holdOpenDisk(port, watch);
  if (isReadOnly(port.fd)) throw readOnly(end);
  const reach = offsetOf(port.fd) + claim.reach;
  if (port.size !== undefined && reach > port.size && !claim.force) {
    throw refusal(end.name, `too small: it holds ${exactSize(port.size)}, and ${exactSize(reach)} would not fit`);
  }
  return port;
}
