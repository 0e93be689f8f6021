/** Whether a device may be written, or read as a backup. */
import { ENOTCONN } from "../../ffi/constants.ts";
import { fileSystemType, realpath } from "../../ffi/files.ts";
import { refusal } from "../failure.ts";
import { folderOf, linkTarget } from "../paths.ts";
import { attribute, diskOf, nodeNumbered } from "./sysfs.ts";
import { describeUse, type Use, usesOf } from "./usage.ts";

export const UNSEEN_USE = "in use by another program, or mounted where dj cannot see";

export function usesOfNumber(number: string): Use[] {
  const node = nodeNumbered(number);
  return node ? usesOf(node) : [];
}

export function refuseUses(name: string, uses: readonly Use[], lead: string): void {
  const said = [...new Set(uses.map(describeUse))];
  const more = said.length > 3 ? [`and ${said.length - 3} more`] : [];
  if (said.length > 0) throw refusal(name, `${lead}: ${[...said.slice(0, 3), ...more].join("; ")}`);
}

/** For a path at which nothing exists. */
export function refuseNewFileAmongDevices(path: string): void {
  const folder = folderOf(linkTarget(path));
  const resolved = realpath(folder);
  if (!/^\/dev(\/disk(\/[^/]+)?|\/mapper)?$/.test(typeof resolved === "string" ? resolved : folder)) return;
  throw refusal(path, "no such device, and writing would make a regular file among the devices; is it plugged in?");
}

/** True once the kernel has given a device up, or a loop device has lost the server behind its file. */
export function hasGone(number: string): boolean {
  const node = nodeNumbered(number);
  if (!node) return attribute("/sys/kernel/uevent_seqnum") !== "";
  const { folder } = diskOf(node);
  const backing = attribute(`${folder}/loop/backing_file`);
  return (
    /offline|dead|deleted/.test(attribute(`${folder}/device/state`)) ||
    (backing !== "" && fileSystemType(backing) === -ENOTCONN)
  );
}
