/** `dj dd OPERAND...`, which is also what a link named dd runs. */
import { STDERR } from "../../../ffi/io.ts";
import { type Command, printing } from "../../cli/command.ts";
import { helpText, VERSION } from "../../cli/help.ts";
import { defineTable } from "../../cli/options.ts";
import { VERSION_OPTION } from "../../cli/shared-options.ts";
import { runPlan } from "../../engine/run.ts";
import { writeText } from "../../report/terminal.ts";
import { OPERANDS, splitDdWords } from "./operands.ts";
import { ddReport, ddRequest } from "./plan.ts";

const OPTIONS = defineTable({
  meta: { name: "dd", description: "run a GNU dd command line" },
  args: {
    operand: { type: "positional", valueHint: "OPERAND...", description: "as for dd; there are no safety checks" },
    help: { type: "boolean", description: "show this help" },
    ...VERSION_OPTION,
  },
  examples: [["dj dd if=a.img of=b.img bs=1M status=progress", "or call dj through a link named dd"]],
  notes: [
    "Numbers take c w b, K kB KiB and upward, and products such as 2x4K.",
    "A B in count, skip or seek makes it bytes.",
  ],
  operands: {
    rows: Object.entries(OPERANDS).map(([name, { value, description, words }]) => [
      `${name}=${value}`,
      words ? `${description}: ${words.join(" ")}` : description,
    ]),
    words: Object.keys(OPERANDS).map((name) => `${name}=`),
    takeFiles: ["if", "of"],
  },
});

export const dd: Command = {
  ...OPTIONS,
  parse: (words, commands) => {
    const { option, operands } = splitDdWords(words);
    if (option)
      return printing(() => (option === "help" ? helpText(dd, commands) : `dd (dj) ${VERSION}\n`), ddReport());
    const { plan, report } = ddRequest(operands, (warning) => writeText(STDERR, `dd: ${warning}\n`));
    return { report, run: (reporter) => runPlan(plan, reporter) };
  },
};
