/** `dj devices` */
import { type Command, commandOf, printing } from "../cli/command.ts";
import { defineTable } from "../cli/options.ts";
import { HELP_OPTION } from "../cli/shared-options.ts";
import { type Disk, listDisks } from "../device/describe.ts";
import { diskTable } from "../report/disk-table.ts";
import { jsonLine } from "../report/json.ts";

const OPTIONS = defineTable({
  meta: { name: "devices", description: "list disks, and whether each is in use" },
  args: { json: { type: "boolean", description: "print JSON" }, ...HELP_OPTION },
  examples: [["dj devices", "needs no root"]],
});

function table(disks: readonly Disk[]): string {
  return `${diskTable(disks).join("\n")}\n`;
}

export const devices: Command = commandOf(OPTIONS, (args) => {
  args.requireOperands();
  return printing(() => (args.has("json") ? jsonLine : table)(listDisks()));
});
