/** The commands that only print: `dj devices` and `dj completions`. */
import { COMPLETERS } from "../cli/completions.ts";
import { COMPLETIONS, DEVICES, SHELLS } from "../cli/tables.ts";
import { type Disk, listDisks } from "../device/describe.ts";
import { jsonLine } from "../report/json.ts";
import { escaped } from "../report/terminal.ts";
import { humanSize } from "../units.ts";
import { type Command, type Job, printing, tabled } from "./job.ts";

const COLUMNS: Readonly<Record<string, (disk: Disk) => string>> = {
  DEVICE: ({ path }): string => path,
  SIZE: ({ size }): string => humanSize(size),
  BUS: ({ bus, removable }): string => (removable ? `${bus}, removable` : bus),
  STATE: ({ inUse, readOnly }): string => (inUse ? "in use" : "free") + (readOnly ? ", read-only" : ""),
  MODEL: ({ model }): string => model,
  LABELS: ({ labels }): string => labels.join(", "),
  MOUNTS: ({ mounts }): string => mounts.join(", "),
};

/** Labels come from the disks, so they are escaped wherever the table goes: one could forge a row. */
function table(disks: readonly Disk[]): string {
  const columns = Object.entries(COLUMNS).map(([title, cell]): string[] => {
    const cells = [title, ...disks.map((disk: Disk): string => escaped(cell(disk)) || "-")];
    const width = Math.max(...cells.map((text: string): number => Bun.stringWidth(text)));
    return cells.map((text: string): string => text + " ".repeat(width - Bun.stringWidth(text)));
  });
  const row = (_: unknown, index: number): string =>
    `${columns
      .map((cells): string => cells[index] ?? "")
      .join("  ")
      .trimEnd()}\n`;
  return Array.from({ length: disks.length + 1 }, row).join("");
}

export const devices: Command = tabled(DEVICES, (given): Job => {
  given.requireOperands();
  return printing((): string => (given.has("json") ? jsonLine : table)(listDisks()));
});

export const completions: Command = tabled(COMPLETIONS, (given): Job => {
  const [word = ""] = given.requireOperands();
  const shell = SHELLS.find((name: string): boolean => name === word);
  if (!shell) throw given.misuse(word, `not one of ${SHELLS.join(", ")}`);
  return printing(COMPLETERS[shell]);
});
