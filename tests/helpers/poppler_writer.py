"""poppler comments on a PDF or fills it in. Arguments: the job, the file, and the file to write."""

import sys
from pathlib import Path

import gi

gi.require_version("Poppler", "0.18")
from gi.repository import Poppler  # noqa: E402

job, source, target = sys.argv[1:]
document = Poppler.Document.new_from_file(Path(source).as_uri(), None)
page = document.get_page(0)
if job == "annotate":
    place = Poppler.Rectangle()
    place.x1, place.y1, place.x2, place.y2 = 200, 150, 220, 170
    note = Poppler.AnnotText.new(document, place)
    note.set_contents("Seen")
    page.add_annot(note)
else:
    fields = [mapping.field for mapping in page.get_form_field_mapping()]
    next(field for field in fields if field.get_name() == "poppler").text_set_text("250")
document.save(Path(target).as_uri())
