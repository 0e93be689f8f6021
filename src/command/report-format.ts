/** The main thread and the signal thread each make their own format, since no function can be sent between them. */
import type { ReportFormat } from "../report/format.ts";
import { jsonFormat } from "../report/json.ts";
import type { Terminal } from "../report/terminal.ts";
import { textFormat } from "../report/text.ts";
import type { ReportOptions } from "../reporting.ts";

export function formatFor(options: ReportOptions, terminal: Terminal): ReportFormat {
  if (options.format === "dd") return require("./dd/messages.ts").ddFormat(options);
  return options.format === "json" ? jsonFormat(options) : textFormat(options, terminal);
}
