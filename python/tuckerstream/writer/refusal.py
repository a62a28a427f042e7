"""Why an array is refused, before it is known which field and step the message should name."""

from ..errors import Error, InputError


class Refusal(Exception):
    def __init__(self, cause: str, remedy: str, kind: type[Error] = InputError) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy, self.kind = cause, remedy, kind

    def error(self, name: str, step: str, what: str = "the array") -> Error:
        return self.kind(
            f'field "{name}", {step}: {self.cause}; {what} was not stored. {self.remedy}'
        )
