// Writes the bytes under the first signature's time-stamps (EN 319 132-1, 5.3 and 5.5.2), with the
// JDK's copy of Apache Santuario. For each FILE: FILE.SignatureTimeStamp and FILE.ArchiveTimeStamp.
// A reference's nodes are written as XMLDSig digests them, then parsed, and only then put through
// the stamp's own method. A stamp that is to verify everywhere must survive that.

import com.sun.org.apache.xml.internal.security.Init;
import com.sun.org.apache.xml.internal.security.c14n.Canonicalizer;
import com.sun.org.apache.xml.internal.security.signature.*;
import java.io.*;
import java.nio.file.*;
import java.util.*;
import javax.xml.parsers.DocumentBuilderFactory;
import org.w3c.dom.*;

public class XmlImprints {
    public static void main(String[] files) throws Exception {
        Init.init();
        var parsers = DocumentBuilderFactory.newDefaultNSInstance();
        for (String file : files) {
            Element root = parsers.newDocumentBuilder().parse(new File(file)).getDocumentElement();
            for (Element each : named(root, "*")) {
                if (each.hasAttribute("Id")) each.setIdAttribute("Id", true);
            }
            Element signature = root.getLocalName().equals("Signature") ? root : first(root, "Signature");
            Files.write(Path.of(file + ".SignatureTimeStamp"), signatureStamp(signature));
            Files.write(Path.of(file + ".ArchiveTimeStamp"), archiveStamp(signature));
        }
    }

    static byte[] signatureStamp(Element signature) throws Exception {
        var out = new ByteArrayOutputStream();
        methodOf(first(signature, "SignatureTimeStamp"))
                .canonicalizeSubtree(first(signature, "SignatureValue"), out);
        return out.toByteArray();
    }

    static byte[] archiveStamp(Element signature) throws Exception {
        var out = new ByteArrayOutputStream();
        Element stamp = first(signature, "ArchiveTimeStamp");
        SignedInfo info = new XMLSignature(signature, "", false).getSignedInfo();
        for (int index = 0; index < info.getLength(); index++) {
            Reference reference = info.item(index);
            byte[] bytes = reference.getReferencedBytes();
            boolean endsInBytes = named(reference.getElement(), "Transform").stream()
                    .anyMatch(each -> each.getAttribute("Algorithm").matches(".*(c14n|base64).*"));
            if (endsInBytes) out.write(bytes);
            else methodOf(stamp).canonicalize(bytes, out, false);
        }
        List<Node> covered = new ArrayList<>();
        for (String name : List.of("SignedInfo", "SignatureValue", "KeyInfo")) {
            covered.add(first(signature, name));
        }
        for (Node each = stamp.getParentNode().getFirstChild(); each != stamp; each = each.getNextSibling()) {
            if (each instanceof Element) covered.add(each);
        }
        for (Element each : named(signature, "Object")) {
            if (named(each, "QualifyingProperties").isEmpty()) covered.add(each);
        }
        for (Node each : covered) methodOf(stamp).canonicalizeSubtree(each, out);
        return out.toByteArray();
    }

    static Canonicalizer methodOf(Element stamp) throws Exception {
        return Canonicalizer.getInstance(first(stamp, "CanonicalizationMethod").getAttribute("Algorithm"));
    }

    static Element first(Element parent, String name) {
        return named(parent, name).get(0);
    }

    static List<Element> named(Element parent, String name) {
        NodeList nodes = parent.getElementsByTagNameNS("*", name);
        List<Element> found = new ArrayList<>();
        for (int index = 0; index < nodes.getLength(); index++) found.add((Element) nodes.item(index));
        return found;
    }
}
