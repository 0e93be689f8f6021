/** `dj devices` */
import { escaped } from "../base/quote.ts";
import { humanSize } from "../base/units.ts";
import { type Command, commandOf, printing } from "../cli/command.ts";
import { defineTable } from "../cli/options.ts";
import { HELP_OPTION } from "../cli/shared-options.ts";
import { type Disk, listDisks } from "../device/describe.ts";
import { jsonLine } from "../report/json.ts";

const OPTIONS = defineTable({
  meta: { name: "devices", description: "list disks, and whether each is in use" },
  args: { json: { type: "boolean", description: "print JSON" }, ...HELP_OPTION },
  examples: [["dj devices", "needs no root"]],
});

const COLUMNS: Readonly<Record<string, (disk: Disk) => string>> = {
  DEVICE: ({ path }) => path,
  SIZE: ({ size }) => humanSize(size),
  BUS: ({ bus, removable }) => (removable ? `${bus}, removable` : bus),
  STATE: ({ inUse, readOnly }) => (inUse ? "in use" : "free") + (readOnly ? ", read-only" : ""),
  MODEL: ({ model }) => model,
  LABELS: ({ labels }) => labels.join(", "),
  MOUNTS: ({ mounts }) => mounts.join(", "),
};

/** Labels come from the disks, so they are escaped wherever the table goes: one could forge a row. */
function table(disks: readonly Disk[]): string {
  const columns = Object.entries(COLUMNS).map(([title, cell]) => {
    const cells = [title, ...disks.map((disk) => escaped(cell(disk)) || "-")];
    const width = Math.max(...cells.map((text) => Bun.stringWidth(text)));
    return cells.map((text) => text + " ".repeat(width - Bun.stringWidth(text)));
  });
  const row = (_: unknown, index: number): string =>
    `${columns
      .map((cells) => cells[index] ?? "")
      .join("  ")
      .trimEnd()}\n`;
  return Array.from({ length: disks.length + 1 }, row).join("");
}

export const devices: Command = commandOf(OPTIONS, (args) => {
  args.requireOperands();
  return printing(() => (args.has("json") ? jsonLine : table)(listDisks()));
});
