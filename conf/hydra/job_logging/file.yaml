# The terminal is left to the progress bar; the rest goes to the job's own log.
version: 1
disable_existing_loggers: false
formatters:
  plain: { format: "%(asctime)s %(levelname)s %(name)s: %(message)s" }
handlers:
  file:
    class: logging.FileHandler
    formatter: plain
    encoding: utf-8
    filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
root: { level: INFO, handlers: [file] }
