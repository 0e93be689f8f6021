/** `--unmount`, and whether the question offers it. */
import type { Unmounting } from "../device/mounted.ts";
import { canAsk } from "../report/confirm.ts";

export const UNMOUNT_OPTION = {
  unmount: { type: "boolean", description: "unmount the disk's file systems first" },
} as const;

/** Only a question can offer it. `--force` alone means to write under the mounts. */
export function unmountingOf(args: { has(name: "unmount" | "yes" | "force" | "dry-run"): boolean }): Unmounting {
  if (args.has("unmount")) return "asked";
  return args.has("yes") || args.has("force") || args.has("dry-run") || !canAsk() ? "never" : "offered";
}
