/** The guards that every output passes before any is opened for good. */
import { EBUSY, EROFS, O_EXCL, O_RDONLY, O_WRONLY, S_IFBLK } from "../../ffi/constants.ts";
import { isReadOnly } from "../../ffi/ioctl.ts";
import { refuseNewFileAmongDevices, refuseUses, UNSEEN_USE, usesOfNumber } from "../device/guard.ts";
import { lookAt, openFailure, STDOUT, tryOpen } from "../endpoint/open.ts";
import { offsetOf, type Patience, type Port, probe } from "../endpoint/port.ts";
import { Failure, refusal, Status } from "../failure.ts";
import type { End } from "../plan.ts";
import { exactSize } from "../units.ts";

export interface Claim {
  readonly force: boolean;
  readonly dryRun: boolean;
  /** The offset that writing is known to reach. */
  readonly reach: bigint;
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
  if (!claim.force) refuseUses(end.name, usesOfNumber(found.device), "in use");
  const port = end.path === undefined ? probe(end, STDOUT, false) : openExclusively(end, claim, watch);
  if (isReadOnly(port.fd)) throw readOnly(end);
  const reach = offsetOf(port.fd) + claim.reach;
  if (port.size !== undefined && reach > port.size && !claim.force) {
    throw refusal(end.name, `too small: it holds ${exactSize(port.size)}, and ${exactSize(reach)} would not fit`);
  }
  return port;
}
