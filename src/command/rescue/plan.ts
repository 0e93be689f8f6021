/** What `dj rescue` is asked to do. It has a loop of its own, and so a plan of its own. */
import { humanSize } from "../../base/units.ts";
import { type Arguments, BadValue } from "../../cli/getopt.ts";
import { defineTable } from "../../cli/options.ts";
import { DISK_OPTIONS, YES_OPTION } from "../../cli/shared-options.ts";
import { parsePositive, parseSize } from "../../cli/values.ts";
import { LARGEST_READ } from "./passes.ts";

export const RESCUE_OPTIONS = defineTable({
  meta: { name: "rescue", description: "copy what can be read from a failing disk" },
  args: {
    source: { type: "positional", valueHint: "SOURCE", description: "the failing disk or file" },
    image: { type: "positional", valueHint: "IMAGE", description: "the file or disk to fill" },
    map: { type: "positional", valueHint: "MAP", description: "a ddrescue mapfile; run again to resume from it" },
    retries: { type: "string", alias: "r", valueHint: "N", description: "try bad sectors N more times (0)" },
    reverse: { type: "boolean", alias: "R", description: "work from the end to the start" },
    "sector-size": { type: "string", valueHint: "SIZE", description: "the smallest read (the disk's own, or 512)" },
    skip: { type: "string", alias: "s", valueHint: "SIZE", description: "start SIZE bytes into the source" },
    length: { type: "string", alias: "l", valueHint: "SIZE", description: "rescue only SIZE bytes" },
    domain: { type: "string", valueHint: "MAP", description: "rescue only what MAP marks as finished" },
    "no-direct": { type: "boolean", description: "read through the page cache" },
    status: { type: "string", valueHint: "MAP", description: "only draw the state of MAP" },
    yes: { ...YES_OPTION.yes, description: "do not ask before overwriting a disk" },
    ...DISK_OPTIONS,
  },
  examples: [
    ["sudo dj rescue /dev/sdX disk.img disk.map", "start, or resume"],
    ["dj rescue --status disk.map", "see how far it got"],
  ],
});

export interface RescuePlan {
  readonly source: string;
  readonly image: string;
  readonly map: string;
  readonly skip: bigint;
  readonly length: bigint | undefined;
  /** A mapfile whose finished blocks are all that is wanted. */
  readonly domain: string | undefined;
  readonly sectorSize: number | undefined;
  readonly retries: number;
  readonly reverse: boolean;
  readonly direct: boolean;
  readonly force: boolean;
  readonly dryRun: boolean;
}

function parseSector(text: string): number {
  const size = parsePositive(text);
  if (size > LARGEST_READ) throw new BadValue(`more than ${humanSize(LARGEST_READ)}`);
  return size;
}

export function rescuePlan(args: Arguments<typeof RESCUE_OPTIONS.args>): RescuePlan {
  const [source = "", image = "", map = ""] = args.requireOperands();
  return {
    source,
    image,
    map,
    skip: args.value("skip", parseSize) ?? 0n,
    length: args.value("length", parseSize),
    domain: args.text("domain"),
    sectorSize: args.value("sector-size", parseSector),
    retries: Number(args.value("retries", parseSize) ?? 0n),
    reverse: args.has("reverse"),
    direct: !args.has("no-direct"),
    force: args.has("force"),
    dryRun: args.has("dry-run"),
  };
}
